//! Threads that expect input soon, and let the others have a round before they ask for it.
//!
//! On a busy worker the answer to a request has usually come by the time that its thread could run
//! again. Waiting for that in a queue saves the failed read and the three calls that parking takes.
//! Such a thread goes behind all that a later poll finds, since one of those may be its peer. The
//! worker polls when it has nothing else to run, every so many switches, and once a slice.

use super::pick::BATCH;
use super::rank::Rank;
use super::station::Station;
use super::switch::{Reason, own_rank, switch};
use super::worker::Worker;
use crate::control::Runnable;
use crate::local::NoPreempt;
use crate::task::Task;

/// The oldest of a worker's postponed threads, which a poll has followed.
#[derive(Clone, Copy, Default)]
pub(super) struct Released {
    count: usize,
    /// How many threads the ring had taken in after that poll.
    place: usize,
    /// How many threads of the nursery go first.
    unstarted: usize,
}

/// Lets the ready threads of normal rank run first, wherever preemption could have. The caller has
/// seen that it [can switch](super::can_switch).
pub(crate) fn postpone() {
    let mut guard = NoPreempt::new();
    let worker = Worker::of(&guard);
    let may_be_preempted = worker.scheduler.settings.preemption && guard.local().hints.get() == 0;
    if may_be_preempted && own_rank(&guard) == Rank::Normal {
        let next = worker.pick(Rank::Normal);
        if next.is_some() || worker.surplus.get() {
            switch(&mut guard, next, Some(Reason::Postponed));
        }
    }
}

impl Worker {
    #[inline(never)]
    pub(super) fn keep_postponed(&self, thread: Runnable) {
        if !thread.has_normal_priority() {
            return self.requeue(thread);
        }
        self.station.postponed.extend([thread], 0, &self.guard);
        self.report_if_blocked();
    }

    /// After a poll.
    pub(super) fn release_postponed(&self) {
        if self.released.get().count == 0 {
            self.released.set(Released {
                count: self.station.postponed.len(),
                place: self.station.ring.pushed(),
                unstarted: self.station.nursery.len().min(BATCH),
            });
        }
    }

    /// A postponed thread whose turn has come, or a new one that goes before it.
    #[inline(always)]
    pub(super) fn take_released(&self) -> Option<Runnable> {
        let released = self.released.get();
        (released.count > 0 && self.station.ring.taken() >= released.place)
            .then(|| self.take_next_of(released))
            .flatten()
    }

    #[inline(never)]
    fn take_next_of(&self, released: Released) -> Option<Runnable> {
        if released.unstarted > 0
            && let Some(new) = self.station.nursery.pop(&self.guard)
        {
            self.released.set(Released { unstarted: released.unstarted - 1, ..released });
            return Some(new);
        }
        // Each stack has a page table of its own, which the kernel's work pushes out of the caches.
        let warm_up = |second: &Task| second.green.context.prefetch();
        let thread = self.station.postponed.pop_and_peek(warm_up, &self.guard);
        // Thieves may have taken the rest.
        let count = if thread.is_some() { released.count - 1 } else { 0 };
        self.released.set(Released { count, unstarted: 0, ..released });
        thread
    }

    pub(super) fn steal_postponed(&self, victim: &Station) -> bool {
        let half = victim.postponed.len().div_ceil(2).min(BATCH);
        let stolen = victim.postponed.take(half, &self.guard);
        let any = !stolen.is_empty();
        self.station.postponed.extend(stolen, 0, &self.guard);
        any
    }
}
