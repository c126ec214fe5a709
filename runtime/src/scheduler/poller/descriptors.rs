//! A runtime's descriptors. They are opened when it starts, and again if the program closes them.
//!
//! Whoever sees a call on them fail tells the spawner, which does that.

use libc::c_int;

use crate::config;
use crate::scheduler::Scheduler;
use crate::scheduler::enqueue::inject_from_anywhere;
use crate::scheduler::leave::park;
use crate::sys;
use crate::sys::epoll::Epoll;
use crate::task::{Batch, Event, NoPreempt};
use crate::tuning::{FIRST_IO_PAUSE, LONGEST_IO_PAUSE};

impl Scheduler {
    fn instances(&self) -> [&Epoll; 2] {
        [&self.epoll, &self.monitor.sleeper().interrupter]
    }

    pub(in crate::scheduler) fn descriptors(&self) -> Vec<c_int> {
        self.instances()
            .into_iter()
            .flat_map(Epoll::descriptors)
            .filter(|&number| number >= 0)
            .collect()
    }

    /// Opens those that are not open, and says whether there are new ones. Without them a wait blocks.
    pub(in crate::scheduler) fn open_descriptors(&self) -> bool {
        config::has_io_hooks()
            && self.instances().map(|instance| instance.open() == Ok(true)).contains(&true)
    }

    #[inline]
    pub(in crate::scheduler) fn report_suspect_descriptors(&self) {
        if self.instances().into_iter().any(Epoll::is_suspect) {
            self.pool.wake_spawner();
        }
    }

    /// For the spawner. If the descriptors were closed, it opens others, calls `on_new`, and has every
    /// thread that waited on the old ones try again.
    pub(in crate::scheduler) fn check_descriptors(&self, on_new: impl FnOnce()) {
        let was_suspect =
            self.instances().map(|instance| instance.set_suspect(false)).contains(&true);
        if !was_suspect {
            return;
        } else if self.instances().into_iter().all(Epoll::is_open) {
            // Another runtime's monitor, which does not have them, may have tried to interrupt one.
            return self.instances().into_iter().for_each(Epoll::interrupt);
        }
        if self.open_descriptors() {
            on_new();
        }
        let Some(poller) = self.poller() else { return };
        for list in &poller.lists {
            let (guard, mut ready) = (NoPreempt::new(), Batch::new());
            // SAFETY: they are listed, and we hold the lock.
            list.lock(&guard)
                .0
                .iter()
                .for_each(|interest| unsafe { interest.as_ref().end_wait(&mut ready) });
            ready.for_each(|thread| inject_from_anywhere(thread, &guard));
        }
        // Nothing else reaches a worker that sleeps in the old instance.
        if let Some(sleeper) = poller.owner.worker().and_then(|worker| self.remote(worker)) {
            self.interrupt_sleep(sleeper);
        }
    }

    /// For a green thread that could not wait. True if that was for want of the descriptors, which are
    /// now open again.
    pub(super) fn await_reopening(&self) -> bool {
        let pauses = std::iter::successors(Some(FIRST_IO_PAUSE), |pause| Some(2 * pause));
        !self.epoll.is_open()
            && pauses.take_while(|&pause| pause <= LONGEST_IO_PAUSE).any(|pause| {
                self.epoll.set_suspect(true);
                self.pool.wake_spawner();
                park(&Event::new(), sys::now() + pause);
                self.epoll.is_open()
            })
    }
}
