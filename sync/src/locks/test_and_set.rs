//! The simplest lock that works. Whoever turns the flag from false to true holds it.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, Ordering};
use lock_api::{GuardSend, RawMutex};

use crate::timed::timed_mutex;

/// Spins on test-and-set.
///
/// It promises no order, and every attempt of every waiter writes to the lock's cache line.
#[derive(Debug)]
pub struct TestAndSetLock {
    held: AtomicBool,
}

// SAFETY: the swap is atomic, so only one thread sees each false that `unlock` stores.
unsafe impl RawMutex for TestAndSetLock {
    const INIT: Self = Self { held: AtomicBool::new(false) };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        while self.held.swap(true, Ordering::Acquire) {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        !self.held.swap(true, Ordering::Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.held.store(false, Ordering::Release);
    }
}

timed_mutex!(TestAndSetLock, polls with spin_loop);
