//! A lock from compare-and-swap. The flag is set only by a thread that finds it clear.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, Ordering};
use lock_api::{GuardSend, RawMutex};

use crate::timed::timed_mutex;

/// Spins on compare-and-swap.
///
/// The instruction can do more than test-and-set, but as a lock it behaves like
/// [`TestAndSetLock`](super::TestAndSetLock).
#[derive(Debug)]
pub struct CompareAndSwapLock {
    held: AtomicBool,
}

// SAFETY: comparing and swapping are one step, so only one thread replaces each false.
unsafe impl RawMutex for CompareAndSwapLock {
    const INIT: Self = Self { held: AtomicBool::new(false) };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.held.compare_exchange(false, true, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.held.store(false, Ordering::Release);
    }
}

timed_mutex!(CompareAndSwapLock, polls with spin_loop);
