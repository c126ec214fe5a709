//! Gives each textbook lock `lock_api`'s timed forms, so that its own file shows only its algorithm.
//!
//! A timed form returns true only where the untimed form would have returned.

use lock_api::RawMutex;

use crate::raw::deadline::Deadline;

/// The timed form of a lock whose waiters do not sleep: try, `pause`, and try again.
pub(crate) fn poll(lock: &impl RawMutex, deadline: Deadline, pause: fn()) -> bool {
    if deadline.is_never() {
        lock.lock();
        return true;
    }
    while !lock.try_lock() {
        if deadline.has_passed() {
            return false;
        }
        pause();
    }
    true
}

/// Implements `RawMutexTimed` from `acquire(&self, Deadline) -> bool`, or else by [`poll`].
macro_rules! timed_mutex {
    ($lock:ty, polls with $pause:path) => {
        impl $lock {
            fn acquire(&self, deadline: $crate::raw::deadline::Deadline) -> bool {
                $crate::timed::poll(self, deadline, $pause)
            }
        }
        timed_mutex!($lock);
    };
    ($lock:ty) => {
        // SAFETY: both forms return true only when `try_lock` or `acquire` has taken the lock.
        unsafe impl lock_api::RawMutexTimed for $lock {
            type Duration = std::time::Duration;
            type Instant = std::time::Instant;

            #[inline]
            #[track_caller]
            fn try_lock_for(&self, timeout: Self::Duration) -> bool {
                self.try_lock() || self.acquire($crate::raw::deadline::Deadline::from_now(timeout))
            }

            #[inline]
            #[track_caller]
            fn try_lock_until(&self, end: Self::Instant) -> bool {
                self.try_lock() || self.acquire($crate::raw::deadline::Deadline::At(end))
            }
        }
    };
}

/// Implements `RawRwLock` and its timed forms from `start_read` and `start_write`, which take a
/// [`Deadline`] and say whether they got in, and from `end_read` and `end_write`.
macro_rules! timed_rwlock {
    ($lock:ty) => {
        // SAFETY: this macro is only for locks whose `start_write` excludes every other thread
        // until `end_write`, and whose `start_read` excludes writers until `end_read`.
        unsafe impl lock_api::RawRwLock for $lock {
            const INIT: Self = Self::new();
            type GuardMarker = lock_api::GuardSend;

            #[track_caller]
            fn lock_shared(&self) {
                self.start_read(Deadline::Never);
            }

            fn try_lock_shared(&self) -> bool {
                self.start_read(Deadline::Now)
            }

            unsafe fn unlock_shared(&self) {
                self.end_read();
            }

            #[track_caller]
            fn lock_exclusive(&self) {
                self.start_write(Deadline::Never);
            }

            fn try_lock_exclusive(&self) -> bool {
                self.start_write(Deadline::Now)
            }

            unsafe fn unlock_exclusive(&self) {
                self.end_write();
            }
        }

        // SAFETY: these are the same two entries, with other deadlines.
        unsafe impl lock_api::RawRwLockTimed for $lock {
            type Duration = std::time::Duration;
            type Instant = std::time::Instant;

            #[track_caller]
            fn try_lock_shared_for(&self, timeout: Self::Duration) -> bool {
                self.start_read(Deadline::from_now(timeout))
            }

            #[track_caller]
            fn try_lock_shared_until(&self, end: Self::Instant) -> bool {
                self.start_read(Deadline::At(end))
            }

            #[track_caller]
            fn try_lock_exclusive_for(&self, timeout: Self::Duration) -> bool {
                self.start_write(Deadline::from_now(timeout))
            }

            #[track_caller]
            fn try_lock_exclusive_until(&self, end: Self::Instant) -> bool {
                self.start_write(Deadline::At(end))
            }
        }
    };
}

pub(crate) use {timed_mutex, timed_rwlock};
