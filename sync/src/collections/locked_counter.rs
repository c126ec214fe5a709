//! A number behind one lock. It is always exact.

use lock_api::{Mutex, RawMutex};

use super::{DefaultLock, opaque_debug};

pub(super) const OVERFLOW: &str = "counter overflow: the total would not fit; add smaller amounts";

/// An exact counter. Every thread contends for its one lock, so more workers make it slower.
pub struct LockedCounter<R = DefaultLock> {
    total: Mutex<R, u64>,
}

impl LockedCounter {
    /// A counter at zero.
    pub const fn new() -> Self {
        Self::with_lock()
    }
}

impl<R: RawMutex> LockedCounter<R> {
    /// A counter at zero, behind a lock of type `R`.
    pub const fn with_lock() -> Self {
        Self { total: Mutex::new(0) }
    }

    /// Adds `amount`.
    ///
    /// # Panics
    ///
    /// If the total would exceed `u64::MAX`. The counter is left as it was.
    #[track_caller]
    pub fn add(&self, amount: u64) {
        let mut total = self.total.lock();
        *total = total.checked_add(amount).expect(OVERFLOW);
    }

    /// The total.
    #[track_caller]
    pub fn get(&self) -> u64 {
        *self.total.lock()
    }
}

impl<R: RawMutex> Default for LockedCounter<R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

opaque_debug!(LockedCounter<R>);
