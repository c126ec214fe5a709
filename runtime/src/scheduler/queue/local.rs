//! A worker's own run queue. Only its [`LocalQueue`] adds to it, and any thread takes from it
//! through its [`Stealer`]. It holds only threads of normal priority.

use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use super::locked::LockedQueue;
use super::ring::{Owner, Ring};
use crate::sync::PreemptionOff;
use crate::task::{Batch, Runnable, Task};
use crate::tuning::{BATCH, RING_SIZE};

/// The side of the queue that every thread may use.
#[repr(C)]
pub(in crate::scheduler) struct Stealer {
    /// The thread that runs next, and inherits the slice.
    next: AtomicPtr<Task>,
    /// Threads that have not begun. Unlike the ring, it lets `join` take one out.
    spawned: LockedQueue,
    /// Threads that were woken or have yielded.
    ring: Ring<Task, RING_SIZE>,
}

impl Stealer {
    pub(in crate::scheduler) fn new() -> Stealer {
        Stealer { next: AtomicPtr::default(), spawned: LockedQueue::new(), ring: Ring::new() }
    }

    #[inline]
    fn has_next(&self) -> bool {
        !self.next.load(Relaxed).is_null()
    }

    #[inline]
    pub(in crate::scheduler) fn len(&self) -> usize {
        usize::from(self.has_next()) + self.ring.len() + self.spawned.len()
    }

    /// Whether more threads wait than the one that the worker is about to run anyway.
    pub(in crate::scheduler) fn has_backlog(&self) -> bool {
        self.len() > 1
    }

    #[inline]
    pub(in crate::scheduler) fn take_next(&self) -> Option<Runnable> {
        let taken = self.has_next().then(|| self.next.swap(ptr::null_mut(), AcqRel))?;
        // SAFETY: the swap gives us alone the `Runnable` that `put_next` left.
        NonNull::new(taken).map(|task| unsafe { Runnable::from_raw(task) })
    }

    #[inline]
    fn pop_ring(&self) -> Option<Runnable> {
        // SAFETY: the ring holds only what `Runnable::into_raw` gave, and hands each out once.
        self.ring.pop().map(|task| unsafe { Runnable::from_raw(task) })
    }

    #[inline]
    pub(in crate::scheduler) fn spawned(&self) -> &LockedQueue {
        &self.spawned
    }

    /// Tells the thread in the next slot from any other. Zero if there is none.
    pub(in crate::scheduler) fn next_address(&self) -> usize {
        self.next.load(Relaxed).addr()
    }

    /// Takes out all the threads.
    pub(in crate::scheduler) fn drain(&self, guard: &PreemptionOff) -> Batch {
        let mut all = Batch::new();
        let started = std::iter::from_fn(|| self.pop_ring()).take(RING_SIZE);
        self.take_next().into_iter().chain(started).for_each(|thread| all.push(thread));
        self.spawned.take(usize::MAX, guard).for_each(|thread| all.push(thread));
        all
    }
}

/// The owner's side of the queue.
pub(in crate::scheduler) struct LocalQueue<'a> {
    shared: &'a Stealer,
    ring: Owner<'a, Task, RING_SIZE>,
}

impl<'a> Deref for LocalQueue<'a> {
    type Target = Stealer;

    #[inline]
    fn deref(&self) -> &Stealer {
        self.shared
    }
}

impl<'a> LocalQueue<'a> {
    /// # Panics
    /// If the queue has an owner already.
    pub(in crate::scheduler) fn claim(shared: &'a Stealer) -> LocalQueue<'a> {
        LocalQueue { shared, ring: shared.ring.claim().expect("a run queue has one owner") }
    }

    /// Returns the thread that was next until now.
    #[inline]
    pub(in crate::scheduler) fn put_next(&self, thread: Runnable) -> Option<Runnable> {
        // Only the owner fills the slot, so an empty one needs no locked instruction.
        let displaced = self.take_next();
        self.shared.next.store(thread.into_raw().as_ptr(), Release);
        displaced
    }

    /// Gives the thread back if the ring is full.
    #[inline]
    pub(in crate::scheduler) fn push_back(&self, thread: Runnable) -> Result<(), Runnable> {
        let task = thread.into_raw();
        // SAFETY: the ring did not take it.
        if self.ring.push(task) { Ok(()) } else { Err(unsafe { Runnable::from_raw(task) }) }
    }

    /// For a full ring: takes out its newer half, and returns that with `thread` behind it.
    pub(in crate::scheduler) fn take_overflow(&self, thread: Runnable) -> Batch {
        let mut all = Batch::new();
        std::iter::from_fn(|| self.pop_ring()).for_each(|one| all.push(one));
        all.push(thread);
        for older in all.by_ref().take(RING_SIZE / 2) {
            assert!(self.push_back(older).is_ok(), "the ring was emptied");
        }
        all
    }

    /// How many more threads fit in the older half of the ring, from which none overflows.
    pub(in crate::scheduler) fn room_before_overflow(&self) -> usize {
        (RING_SIZE / 2).saturating_sub(self.shared.ring.len())
    }

    /// Queues threads that have not begun.
    #[inline]
    pub(in crate::scheduler) fn push_spawned(
        &self,
        threads: impl IntoIterator<Item = Runnable>,
        guard: &PreemptionOff,
    ) {
        self.shared.spawned.extend(threads, self.shared.ring.pushed(), guard);
    }

    /// The oldest thread of the ring and of those that have not begun, taken together.
    #[inline(always)]
    pub(in crate::scheduler) fn pop_oldest(&self, guard: &PreemptionOff) -> Option<Runnable> {
        let spawned = &self.shared.spawned;
        if (spawned.is_empty() || spawned.first_sequence() > self.shared.ring.taken())
            && let Some(thread) = self.pop_ring()
        {
            return Some(thread);
        }
        spawned.pop(guard).or_else(|| self.pop_ring())
    }

    /// Takes about half of one kind of the victim's threads, and says whether there were any.
    pub(in crate::scheduler) fn steal_half(&self, victim: &Stealer, guard: &PreemptionOff) -> bool {
        // Threads that have not begun have nothing in the victim's cache, and in a fork-join
        // computation the oldest stand for the most work.
        let stolen = victim.spawned.take(victim.spawned.len().div_ceil(2).min(BATCH), guard);
        if stolen.is_empty() {
            return self.ring.steal_from(&victim.ring);
        }
        self.push_spawned(stolen, guard);
        true
    }
}
