//! The queues that all workers of a runtime serve.
//!
//! Only threads of normal priority are ever in a worker's own queues. All others wait here, so
//! that the most urgent is always found at once.

use super::queue::Queue;
use super::rank::Rank;
use crate::control::{Batch, Runnable};
use crate::local::NoPreempt;

#[repr(align(128))]
pub(super) struct Shared {
    ranks: [Queue; Rank::ALL.len()],
    /// Threads of normal priority that were spawned from outside and have not begun.
    pub(super) arrivals: Queue,
}

impl Shared {
    pub(super) fn new() -> Shared {
        Shared { ranks: [const { Queue::new() }; Rank::ALL.len()], arrivals: Queue::new() }
    }

    #[inline]
    pub(super) fn of(&self, rank: Rank) -> &Queue {
        &self.ranks[rank as usize]
    }

    #[inline]
    pub(super) fn waiting(&self, rank: Rank) -> usize {
        self.of(rank).len() + if rank == Rank::Normal { self.arrivals.len() } else { 0 }
    }

    #[inline]
    pub(super) fn has_urgent(&self) -> bool {
        self.waiting(Rank::Highest) | self.waiting(Rank::High) != 0
    }

    pub(super) fn most_urgent(&self) -> Option<Rank> {
        Rank::ALL.into_iter().find(|&rank| self.waiting(rank) > 0)
    }

    pub(super) fn push(&self, thread: Runnable, rank: Rank, guard: &NoPreempt) {
        self.of(rank).extend([thread], 0, guard);
    }

    /// Queues each of `threads` at the rank of its priority.
    pub(super) fn sort_in(&self, threads: Batch, guard: &NoPreempt) {
        for thread in threads {
            let rank = Rank::of(&thread);
            self.push(thread, rank, guard);
        }
    }
}
