//! Threads that expect input soon, and let the others have a round before they ask for it.
//!
//! On a busy worker the answer to a request has usually come by the time that its thread could run
//! again. Waiting for that in a queue saves the failed read and the three calls that parking takes.
//! Such a thread goes behind all that a later poll finds, since one of those may be its peer.

use super::pick::{BATCH, Choice};
use super::rank::Rank;
use super::station::Station;
use super::switch::{Reason, own_rank, switch};
use super::worker::Worker;
use crate::control::{Batch, Runnable};
use crate::local::NoPreempt;
use crate::task::Task;

/// The oldest of a worker's postponed threads, which a poll has followed.
#[derive(Clone, Copy, Default)]
pub(super) struct Released {
    count: usize,
    /// How many threads the ring had taken in after that poll.
    place: usize,
}

/// Lets other ready threads run first, if there are any but those that used up their slice. The
/// caller has seen that it [can switch](super::can_switch).
pub(crate) fn postpone() {
    let mut guard: NoPreempt = NoPreempt::new();
    let worker: &Worker = Worker::of(&guard);
    if own_rank(&guard) == Rank::Normal {
        let next: Option<Choice> = worker.pick(Rank::Normal);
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
            let count: usize = self.station.postponed.len();
            self.released.set(Released { count, place: self.station.ring.pushed() });
        }
    }

    /// A postponed thread whose turn has come.
    #[inline(always)]
    pub(super) fn take_released(&self) -> Option<Runnable> {
        let Released { count, place }: Released = self.released.get();
        if count == 0 || self.station.ring.taken() < place {
            return None;
        }
        // Each stack has a page table of its own, which the kernel's work pushes out of the caches.
        let warm_up = |second: &Task| second.green.context.prefetch();
        let thread: Option<Runnable> = self.station.postponed.pop_and_peek(warm_up, &self.guard);
        // Thieves may have taken the rest.
        self.released.set(Released { count: thread.as_ref().map_or(0, |_| count - 1), place });
        thread
    }

    pub(super) fn steal_postponed(&self, victim: &Station) -> bool {
        let half: usize = victim.postponed.len().div_ceil(2).min(BATCH);
        let stolen: Batch = victim.postponed.take(half, &self.guard);
        let any: bool = !stolen.is_empty();
        self.station.postponed.extend(stolen, 0, &self.guard);
        any
    }
}
