//! Who gives back the memory of free stacks. A spawner trims the few that are kept. Releasing the rest
//! can take seconds and outlast the runtime, so that gets an OS thread of its own.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::runtime_thread::start_background_thread;
use crate::sys::process::PerProcess;
use crate::sys::{self, NEVER, Nanos};
use crate::task::stack_pool;
use crate::tuning::RECLAIM_PERIOD;

/// Whether some thread is at it.
static IS_BUSY: PerProcess<AtomicBool> = PerProcess::new(AtomicBool::default);
static NEXT_AT: AtomicU64 = AtomicU64::new(0);

/// For a spawner. Returns when to call again.
pub(super) fn advance() -> Nanos {
    if !stack_pool::needs_reclaiming() {
        return NEVER;
    }
    let now = sys::now();
    if now >= NEXT_AT.load(SeqCst) {
        NEXT_AT.store(now + RECLAIM_PERIOD, SeqCst);
        start_if_surplus();
        if !IS_BUSY.swap(true, SeqCst) {
            stack_pool::reclaim(false);
            IS_BUSY.store(false, SeqCst);
        }
    }
    NEXT_AT.load(SeqCst)
}

pub(super) fn start_if_surplus() {
    if stack_pool::has_surplus()
        && !IS_BUSY.swap(true, SeqCst)
        && start_background_thread("fescue-reclaim", run).is_err()
    {
        IS_BUSY.store(false, SeqCst);
    }
}

fn run() {
    loop {
        stack_pool::reclaim(true);
        if !stack_pool::has_surplus() {
            return IS_BUSY.store(false, SeqCst);
        }
        sys::sleep_until(sys::now() + RECLAIM_PERIOD);
    }
}
