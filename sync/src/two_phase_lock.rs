//! The two-phase lock: spin, then sleep.
//!
//! A waiter spins for about as long as sleeping would cost. Whenever the lock comes free, it has
//! then paid at most about twice what the better choice would have cost.
//!
//! It does not use the timed back-off of the everyday locks: this fixed spin is the algorithm.

use std::hint::spin_loop;

use fescue_runtime::{internal::spinning_can_help, thread};
use lock_api::{GuardSend, RawMutex};

use crate::futex_lock::FutexLock;
use crate::raw::deadline::Deadline;
use crate::timed::timed_mutex;

/// Spins, of some 20 ns each, that match a green thread's wait, wake and two switches.
const GREEN_SPINS: u32 = 8;
/// The same for an OS thread, which goes through the kernel: a few microseconds.
const OS_SPINS: u32 = 200;

/// Spins for about the cost of a switch, and then sleeps as [`FutexLock`] does.
///
/// It skips the spinning where the holder cannot be running, as on one worker.
#[derive(Debug)]
pub struct TwoPhaseLock {
    futex: FutexLock,
}

impl TwoPhaseLock {
    #[cold]
    #[track_caller]
    fn acquire(&self, deadline: Deadline) -> bool {
        if spinning_can_help() {
            let spins = if thread::is_green() { GREEN_SPINS } else { OS_SPINS };
            for _ in 0..spins {
                spin_loop();
                if !self.futex.is_locked() && self.futex.try_lock() {
                    return true;
                }
            }
        }
        self.futex.acquire(deadline)
    }
}

// SAFETY: this lock is held exactly when `futex` is.
unsafe impl RawMutex for TwoPhaseLock {
    const INIT: Self = Self { futex: FutexLock::INIT };
    type GuardMarker = GuardSend;

    #[inline]
    #[track_caller]
    fn lock(&self) {
        if !self.futex.try_lock() {
            self.acquire(Deadline::Never);
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.futex.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.futex.release();
    }
}

timed_mutex!(TwoPhaseLock);
