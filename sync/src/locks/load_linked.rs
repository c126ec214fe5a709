//! A lock from load-linked and store-conditional. The store lands only if the load is still true.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, Ordering};
use lock_api::{GuardSend, RawMutex};

use crate::timed::timed_mutex;

/// Spins on load-linked and store-conditional, as near as Rust can say them.
///
/// Rust does not expose that pair, so `compare_exchange_weak` stands in for the conditional store.
/// Like the real one it may fail for no reason, and on processors that have the pair it can
/// compile to it. Unlike the real one it misses a value that changed and changed back, which does
/// a lock no harm. Without such instructions it is an ordinary compare-and-swap.
#[derive(Debug)]
pub struct LoadLinkedLock {
    held: AtomicBool,
}

impl LoadLinkedLock {
    #[inline]
    fn load_linked(&self) -> bool {
        self.held.load(Ordering::Relaxed)
    }

    #[inline]
    fn store_conditional(&self) -> bool {
        self.held.compare_exchange_weak(false, true, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }
}

// SAFETY: the conditional store succeeds only on a clear flag, and sets it in the same step.
unsafe impl RawMutex for LoadLinkedLock {
    const INIT: Self = Self { held: AtomicBool::new(false) };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        while self.load_linked() || !self.store_conditional() {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // A failed store does not prove that the lock is held. Only the load does.
        while !self.load_linked() {
            if self.store_conditional() {
                return true;
            }
        }
        false
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.held.store(false, Ordering::Release);
    }
}

timed_mutex!(LoadLinkedLock, polls with spin_loop);
