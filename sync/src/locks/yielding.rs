//! Test-and-set that gives up the worker. A waiter yields between any two attempts.

use fescue_runtime::thread;
use lock_api::{GuardSend, RawMutex};

use super::TestAndSetLock;
use crate::timed::timed_mutex;

/// Yields after each failed test-and-set.
///
/// Behind a preempted holder, each waiter wastes a switch where a spinning one wastes a slice.
/// It promises no order, and waiters still keep their workers busy.
#[derive(Debug)]
pub struct YieldLock {
    flag: TestAndSetLock,
}

// SAFETY: this lock is held exactly when `flag` is.
unsafe impl RawMutex for YieldLock {
    const INIT: Self = Self { flag: TestAndSetLock::INIT };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.flag.try_lock() {
            thread::yield_now();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.flag.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and therefore `flag`.
        unsafe { self.flag.unlock() }
    }
}

timed_mutex!(YieldLock, polls with thread::yield_now);
