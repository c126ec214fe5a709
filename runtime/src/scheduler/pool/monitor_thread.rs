//! The monitor's OS thread. It has a table of descriptors to itself, so that its reading of `/proc`
//! takes no number from the program. So new descriptors of the runtime's need a new thread.

#![forbid(unsafe_code)]

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::runtime_thread::start_runtime_thread;
use crate::scheduler::Scheduler;
use crate::scheduler::monitor::Monitor;
use crate::sync::spin::wait_until;
use crate::sys::{self, NEVER, OsThread, signals};
use crate::task::Event;

/// How one such thread takes over from the last.
#[derive(Default)]
pub(super) struct Succession {
    latest: AtomicU32,
    is_one_scanning: AtomicBool,
    has_own_table: Event,
}

impl Succession {
    /// For whoever has started one. Until then it has copies of the program's descriptors, which would
    /// keep their files open.
    pub(super) fn wait_for_own_table(&self) {
        self.has_own_table.sleep_and_reset(NEVER);
    }
}

pub(super) fn start(scheduler: &Arc<Scheduler>) -> io::Result<OsThread> {
    let (scheduler, mut kept) = (Arc::clone(scheduler), scheduler.descriptors());
    start_runtime_thread("fescue-monitor", signals::ALL, move || {
        let succession = &scheduler.pool.monitors;
        sys::keep_only_descriptors(&mut kept);
        let own = succession.latest.fetch_add(1, SeqCst) + 1;
        scheduler.monitor.wake();
        wait_until(|| !succession.is_one_scanning.swap(true, SeqCst));
        succession.has_own_table.wake_os_thread();
        Monitor::new(&scheduler).run(|| succession.latest.load(SeqCst) != own);
        succession.is_one_scanning.store(false, SeqCst);
    })
}
