//! A bounded queue to which only its [`Owner`] adds, and from which any thread takes.
//!
//! `head` and `tail` only grow, and the items lie between them. A taker first reads slots and then
//! claims them by advancing `head`; if the owner has overwritten one meanwhile, `head` has moved
//! too and the claim fails. So every item is taken exactly once.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

#[repr(C)]
pub(crate) struct Ring<T, const SIZE: usize> {
    head: AtomicUsize,
    tail: AtomicUsize,
    slots: [AtomicPtr<T>; SIZE],
    has_owner: AtomicBool,
}

impl<T, const SIZE: usize> Ring<T, SIZE> {
    pub(crate) fn new() -> Self {
        Ring {
            head: AtomicUsize::new(0),
            tail: AtomicUsize::new(0),
            slots: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
            has_owner: AtomicBool::new(false),
        }
    }

    /// `None` while another owner exists.
    pub(crate) fn claim(&self) -> Option<Owner<'_, T, SIZE>> {
        (!self.has_owner.swap(true, Acquire)).then(|| Owner(self, PhantomData))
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
}

/// The sole right to add to a ring. It is not `Sync`, so one thread has it at a time.
pub(crate) struct Owner<'a, T, const SIZE: usize>(&'a Ring<T, SIZE>, PhantomData<Cell<()>>);

impl<T, const SIZE: usize> Owner<'_, T, SIZE> {
    /// Returns false if the ring is full.
    #[inline]
    pub(crate) fn push(&self, item: NonNull<T>) -> bool {
        let tail = self.0.tail.load(Relaxed);
        if tail - self.0.taken() == SIZE {
            return false;
        }
        self.0.slots[tail % SIZE].store(item.as_ptr(), Relaxed);
        self.0.tail.store(tail + 1, Release);
        true
    }

    /// Moves the older half of `victim` here, as far as there is room, and says whether there was any.
    pub(crate) fn steal_from(&self, victim: &Ring<T, SIZE>) -> bool {
        let tail = self.0.tail.load(Relaxed);
        let room = SIZE - (tail - self.0.taken());
        loop {
            let head = victim.taken();
            let count = (victim.pushed() - head).div_ceil(2).min(room);
            if count == 0 {
                return false;
            }
            for offset in 0..count {
                let item = victim.slots[(head + offset) % SIZE].load(Relaxed);
                self.0.slots[(tail + offset) % SIZE].store(item, Relaxed);
            }
            if victim.head.compare_exchange(head, head + count, AcqRel, Relaxed).is_ok() {
                self.0.tail.store(tail + count, Release);
                return true;
            }
        }
    }
}

impl<T, const SIZE: usize> Drop for Owner<'_, T, SIZE> {
    fn drop(&mut self) {
        self.0.has_owner.store(false, Release);
    }
}
