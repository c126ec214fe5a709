//! The lock whose fast path is one atomic decrement.
//!
//! `count` is 1 less the number of threads that hold the lock or want it. A holder that leaves
//! while others want it posts `hand_off`, and whichever of them takes that post holds the lock.

use fescue_runtime::explore::atomic::{AtomicIsize, Ordering};
use fescue_runtime::thread;
use lock_api::{GuardSend, RawMutex};

use super::BinarySemaphore;
use crate::raw::deadline::Deadline;
use crate::timed::timed_mutex;

/// Locks with one decrement and unlocks with one increment, unless those reveal contention.
///
/// Waiters sleep. The most urgent is woken first, but a running thread may get in before it does.
#[derive(Debug)]
pub struct DecrementLock {
    count: AtomicIsize,
    // Binary is enough: the next post can come only from the thread that took this one.
    hand_off: BinarySemaphore,
}

impl DecrementLock {
    #[inline]
    #[track_caller]
    fn acquire(&self, deadline: Deadline) -> bool {
        self.count.fetch_sub(1, Ordering::Acquire) == 1
            || self.hand_off.wait_until(deadline)
            || self.give_up()
    }

    /// Takes back the decrement, or returns true if the lock turns out to be ours.
    #[cold]
    fn give_up(&self) -> bool {
        let leave = |count| (count < 0).then_some(count + 1);
        // At zero we are the only thread left, so a post is on its way, and must not go unclaimed.
        while self.count.fetch_update(Ordering::Relaxed, Ordering::Relaxed, leave).is_err() {
            if self.hand_off.try_wait() {
                return true;
            }
            thread::yield_now();
        }
        false
    }
}

// SAFETY: a thread gets in by finding `count` at 1, when nobody holds the lock and no post is due,
// or by taking the single post that the last holder made as it left.
unsafe impl RawMutex for DecrementLock {
    const INIT: Self = Self { count: AtomicIsize::new(1), hand_off: BinarySemaphore::new(false) };
    type GuardMarker = GuardSend;

    #[inline]
    #[track_caller]
    fn lock(&self) {
        self.acquire(Deadline::Never);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.count.compare_exchange(1, 0, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.count.fetch_add(1, Ordering::Release) < 0 {
            self.hand_off.post();
        }
    }
}

timed_mutex!(DecrementLock);

#[cfg(test)]
mod tests {
    use super::*;

    // Threads almost never hit this window, so one thread plays both parts.
    #[test]
    fn the_last_waiter_takes_a_post_that_races_with_its_timeout() {
        testkit::watchdog(|| {
            let lock = DecrementLock::INIT;
            lock.lock();
            lock.count.fetch_sub(1, Ordering::Acquire);
            // SAFETY: it was locked just above.
            unsafe { lock.unlock() };
            assert!(lock.give_up());
            assert!(!lock.hand_off.try_wait() && !lock.try_lock());
        });
    }
}
