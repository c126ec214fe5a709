//! A worker's bounded run queue: one thread pushes, and any thread pops or steals.
//!
//! `head` and `tail` only grow, and the items lie between them. A taker first reads slots and then
//! claims them by advancing `head`; if the owner has overwritten one meanwhile, `head` has moved
//! too and the claim fails. So every item is taken exactly once.

use std::ptr::{self, NonNull};

use crate::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::atomic::{AtomicPtr, AtomicUsize};

#[repr(C)]
pub(crate) struct Ring<T, const SIZE: usize> {
    head: AtomicUsize,
    tail: AtomicUsize,
    slots: [AtomicPtr<T>; SIZE],
}

impl<T, const SIZE: usize> Ring<T, SIZE> {
    pub(crate) fn new() -> Self {
        Ring {
            head: AtomicUsize::new(0),
            tail: AtomicUsize::new(0),
            slots: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        }
    }

    /// How many items have ever been pushed.
    #[inline]
    pub(crate) fn pushed(&self) -> usize {
        self.tail.load(Acquire)
    }

    /// How many items have ever been taken.
    #[inline]
    pub(crate) fn taken(&self) -> usize {
        self.head.load(Acquire)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        let head = self.taken();
        self.pushed() - head
    }

    /// Returns false if the ring is full. Only the owner may push.
    #[inline]
    pub(crate) fn push(&self, item: NonNull<T>) -> bool {
        let tail = self.tail.load(Relaxed);
        if tail - self.taken() == SIZE {
            return false;
        }
        self.slots[tail % SIZE].store(item.as_ptr(), Relaxed);
        self.tail.store(tail + 1, Release);
        true
    }

    #[inline]
    pub(crate) fn pop(&self) -> Option<NonNull<T>> {
        let mut head = self.taken();
        while head != self.pushed() {
            let item = self.slots[head % SIZE].load(Relaxed);
            match self.head.compare_exchange(head, head + 1, AcqRel, Acquire) {
                Ok(_) => return NonNull::new(item),
                Err(now) => head = now,
            }
        }
        None
    }

    /// Moves the older half of `victim` here, as far as there is room, and says whether there was
    /// any. Only the owner of this ring may steal into it.
    pub(crate) fn steal_from(&self, victim: &Self) -> bool {
        let tail = self.tail.load(Relaxed);
        let room = SIZE - (tail - self.taken());
        loop {
            let head = victim.taken();
            let count: usize = (victim.pushed() - head).div_ceil(2).min(room);
            if count == 0 {
                return false;
            }
            for offset in 0..count {
                let item = victim.slots[(head + offset) % SIZE].load(Relaxed);
                self.slots[(tail + offset) % SIZE].store(item, Relaxed);
            }
            if victim.head.compare_exchange(head, head + count, AcqRel, Relaxed).is_ok() {
                self.tail.store(tail + count, Release);
                return true;
            }
        }
    }
}
