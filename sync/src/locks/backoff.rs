//! Test-and-test-and-set with exponential back-off. A waiter writes only after it has read "free".

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, Ordering};
use lock_api::{GuardSend, RawMutex};

use crate::timed::timed_mutex;

/// The longest pause, in spins: about a microsecond, which bounds how long a free lock lies idle.
const LONGEST_PAUSE: u32 = 64;

/// Spins on a plain load, and pauses twice as long after each failure.
///
/// Waiters do not write to the holder's cache line, so they slow it less than plain test-and-set
/// does. It favours newcomers, whose pauses are still short.
#[derive(Debug)]
pub struct BackoffLock {
    held: AtomicBool,
}

// SAFETY: the load only filters attempts; the atomic swap still picks one winner.
unsafe impl RawMutex for BackoffLock {
    const INIT: Self = Self { held: AtomicBool::new(false) };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        let mut pause = 1;
        while !self.try_lock() {
            for _ in 0..pause {
                spin_loop();
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        !self.held.load(Ordering::Relaxed) && !self.held.swap(true, Ordering::Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.held.store(false, Ordering::Release);
    }
}

timed_mutex!(BackoffLock, polls with spin_loop);
