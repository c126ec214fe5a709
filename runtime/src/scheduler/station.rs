//! The part of a worker that other threads can reach: its queues, and its signs to the monitor.
//!
//! Only the worker adds to its queues; anybody may take from them.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32, AtomicU64, Ordering};

use super::preempt::TickGate;
use super::queue::Queue;
use super::rank::Turn;
use super::ring::Ring;
use crate::bell::Bell;
use crate::control::{Batch, Runnable};
use crate::local::NoPreempt;
use crate::task::Task;

/// Large enough that overflow is rare, and small enough that the ring stays in the cache.
pub(super) const RING_SIZE: usize = 256;

/// What a worker is asked to attend to at its next switch.
pub(super) mod notice {
    /// A slice's worth of time has passed.
    pub(in crate::scheduler) const SLICE: u32 = 1;
    /// Threads whose wait has ended are in the shared queue.
    pub(in crate::scheduler) const DUE: u32 = 1 << 1;
    /// The worker was found blocked, and no longer counts as awake.
    pub(in crate::scheduler) const BLOCKED: u32 = 1 << 2;
    /// The worker has just woken, perhaps to stand in for a blocked one.
    pub(in crate::scheduler) const WOKEN: u32 = 1 << 3;
    /// The rest of this slice belongs to the threads that had used up theirs.
    pub(in crate::scheduler) const OWED: u32 = 1 << 4;
}

#[repr(C, align(128))]
pub(super) struct Station {
    turn: AtomicU64,
    pub(super) notices: AtomicU32,
    /// The thread that runs next, and inherits the slice.
    next: AtomicPtr<Task>,
    /// Threads that have not begun. Unlike the ring, it lets `join` take one out.
    pub(super) nursery: Queue,
    /// Threads that were woken or have yielded.
    pub(super) ring: Ring<Task, RING_SIZE>,
    /// Threads that expect input soon. See `postpone`.
    pub(super) postponed: Queue,
    pub(super) spawned: Tally,
    pub(super) finished: Tally,
    pub(super) gate: TickGate,
    pub(super) bell: Bell,
    pub(super) os_thread: AtomicI32,
    pub(super) index: usize,
}

/// A count that only the worker raises.
pub(super) struct Tally(AtomicU64);

impl Tally {
    #[inline]
    pub(super) fn raise(&self) {
        self.0.store(self.0.load(Ordering::Relaxed) + 1, Ordering::Release);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}

impl Station {
    pub(super) fn new(index: usize) -> Station {
        Station {
            turn: AtomicU64::new(Turn::FIRST.0),
            notices: AtomicU32::new(0),
            next: AtomicPtr::new(ptr::null_mut()),
            nursery: Queue::new(),
            ring: Ring::new(),
            postponed: Queue::new(),
            spawned: Tally(AtomicU64::new(0)),
            finished: Tally(AtomicU64::new(0)),
            gate: TickGate::new(),
            bell: Bell::new(),
            os_thread: AtomicI32::new(0),
            index,
        }
    }

    #[inline]
    pub(super) fn turn(&self) -> Turn {
        Turn(self.turn.load(Ordering::Relaxed))
    }

    #[inline]
    pub(super) fn set_turn(&self, turn: Turn) {
        self.turn.store(turn.0, Ordering::Relaxed);
    }

    pub(super) fn post(&self, notice: u32) {
        self.notices.fetch_or(notice, Ordering::SeqCst);
    }

    #[inline]
    pub(super) fn has_next(&self) -> bool {
        !self.next.load(Ordering::Relaxed).is_null()
    }

    /// How many threads wait here.
    #[inline]
    pub(super) fn load(&self) -> usize {
        usize::from(self.has_next()) + self.ring.len() + self.nursery.len() + self.postponed.len()
    }

    /// Whether more threads wait than the one that the worker is about to run anyway.
    pub(super) fn has_backlog(&self) -> bool {
        self.load() > 1
    }

    #[inline]
    pub(super) fn put_next(&self, thread: Runnable) -> Option<Runnable> {
        // Only the worker fills the place, so an empty one needs no locked instruction.
        let displaced = self.take_next();
        self.next.store(thread.into_raw().as_ptr(), Ordering::Release);
        displaced
    }

    #[inline]
    pub(super) fn take_next(&self) -> Option<Runnable> {
        let taken = self.has_next().then(|| self.next.swap(ptr::null_mut(), Ordering::AcqRel))?;
        // SAFETY: the swap gives us alone the `Runnable` that `put_next` left.
        NonNull::new(taken).map(|task| unsafe { Runnable::from_raw(task) })
    }

    #[inline]
    pub(super) fn pop_ring(&self) -> Option<Runnable> {
        // SAFETY: the ring holds only what `Runnable::into_raw` gave, and hands each out once.
        self.ring.pop().map(|task| unsafe { Runnable::from_raw(task) })
    }

    /// Takes out the threads that wait here.
    pub(super) fn evacuate(&self, guard: &NoPreempt) -> Batch {
        let mut all = Batch::new();
        let started = std::iter::from_fn(|| self.pop_ring()).take(RING_SIZE);
        for thread in self.take_next().into_iter().chain(started) {
            all.push(thread);
        }
        for queue in [&self.nursery, &self.postponed] {
            queue.take(usize::MAX, guard).for_each(|thread| all.push(thread));
        }
        all
    }
}
