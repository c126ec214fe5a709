//! How many OS threads wait in the kernel on some futex words, so that most wakes need no system call.
//!
//! A waiter counts itself, and the kernel then reads its word. A waker changes the word, and then reads
//! the count. Each has a fence in between, so one sees the other.

#![forbid(unsafe_code)]

use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::{AtomicU32, const_fn, fence};

pub(super) struct KernelWaiters(AtomicU32);

impl KernelWaiters {
    const_fn! {
        pub(super) fn new() -> KernelWaiters {
            KernelWaiters(AtomicU32::new(0))
        }
    }

    /// Adds `weight` to the count while it runs `wait`.
    pub(super) fn counting<R>(&self, weight: u32, wait: impl FnOnce() -> R) -> R {
        self.0.fetch_add(weight, Relaxed);
        fence(SeqCst);
        let result = wait();
        self.0.fetch_sub(weight, Relaxed);
        result
    }

    /// For a waker, which has changed its word.
    #[inline]
    pub(super) fn count(&self) -> u32 {
        fence(SeqCst);
        self.0.load(Relaxed)
    }
}
