//! Threads that expect input soon, and let the others run once before they read it.
//!
//! On a busy worker the reply to a request has usually come by the time that its thread could run
//! again. Waiting for that in a queue saves the failed read and the three calls that parking takes.
//! Such a thread goes behind all that a later poll finds, since one of those may be its peer. The
//! worker polls when it has nothing else to run, every so many switches, and once a slice.

#![forbid(unsafe_code)]

use std::cell::Cell;

use super::level::Level;
use super::switch::{Reason, SwitchGuard};
use super::worker::Worker;
use super::{enqueue, policy};
use crate::task::{Local, Runnable};
use crate::tuning::BATCH;

/// The oldest of a worker's postponed threads: those that were already postponed at its last poll.
#[derive(Default)]
pub(super) struct Round {
    count: Cell<usize>,
    /// How many threads the ring had taken in after that poll. These go first.
    after: Cell<usize>,
    /// How many threads that have not begun go first too.
    unstarted: Cell<usize>,
}

/// Lets the ready threads of normal priority run first, wherever preemption could have.
pub(crate) fn postpone() {
    let mut guard = SwitchGuard::new();
    let worker = guard.worker();
    if worker.scheduler().config.preemption
        && !Local::get().has_hint()
        && guard.own_level() == Level::Normal
    {
        let next = policy::pick(worker, Level::Normal);
        if next.is_some() || worker.is_replaced() {
            guard.switch(next, Reason::Postponed);
        }
    }
}

#[inline(never)]
pub(super) fn enqueue(worker: &Worker, thread: Runnable) {
    if !thread.has_normal_priority() {
        return enqueue::requeue(worker, thread);
    }
    worker.queue().postponed().extend([thread], 0, worker.guard());
    enqueue::report_if_blocked(worker);
}

impl Round {
    /// After a poll.
    pub(super) fn begin(&self, worker: &Worker) {
        if self.count.get() == 0 {
            self.count.set(worker.queue().postponed().len());
            self.after.set(worker.queue().ring_counts().0);
            self.unstarted.set(worker.queue().spawned().len().min(BATCH));
        }
    }

    /// A postponed thread that is due, or a new one that goes before it.
    #[inline(always)]
    pub(super) fn take(&self, worker: &Worker) -> Option<Runnable> {
        (self.count.get() > 0 && worker.queue().ring_counts().1 >= self.after.get())
            .then(|| self.take_due(worker))
            .flatten()
    }

    #[inline(never)]
    fn take_due(&self, worker: &Worker) -> Option<Runnable> {
        if self.unstarted.get() > 0
            && let Some(new) = worker.queue().spawned().pop(worker.guard())
        {
            self.unstarted.set(self.unstarted.get() - 1);
            return Some(new);
        }
        // Each stack has a page table of its own, which the kernel's work pushes out of the caches.
        let thread = worker.queue().postponed().pop_and_prefetch::<true>(worker.guard());
        // Thieves may have taken the rest.
        self.count.set(if thread.is_some() { self.count.get() - 1 } else { 0 });
        self.unstarted.set(0);
        thread
    }
}
