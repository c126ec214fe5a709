//! The binary semaphore: a lock with no owner. Its value is one exactly when the lock is free.

use std::time::Duration;

use lock_api::RawMutex;

use super::{FutexLock, deadline::Deadline};

/// A semaphore whose value is zero or one. Any thread may post it.
///
/// The most urgent waiter is woken first, but a running thread may take the post before it does.
#[derive(Debug)]
pub struct BinarySemaphore {
    lock: FutexLock,
}

impl BinarySemaphore {
    /// A semaphore whose value is one if `available`, and otherwise zero.
    pub const fn new(available: bool) -> Self {
        Self { lock: FutexLock::new(!available) }
    }

    /// Waits until the value is one, and makes it zero.
    pub fn wait(&self) {
        self.lock.lock();
    }

    /// Makes the value zero, and says whether it was one.
    #[must_use]
    pub fn try_wait(&self) -> bool {
        self.lock.try_lock()
    }

    /// Like [`wait`](Self::wait), but returns false once `timeout` has passed.
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.wait_until(Deadline::from_now(timeout))
    }

    /// Makes the value one, and wakes a waiter. If it is one already, the post is lost.
    pub fn post(&self) {
        self.lock.release();
    }

    pub(super) fn wait_until(&self, deadline: Deadline) -> bool {
        self.lock.try_lock() || self.lock.acquire(deadline)
    }
}
