//! A counting semaphore from a lock and a condition variable.
//!
//! The count is what remembers a post, since the condition variable does not.

use std::sync::PoisonError;
use std::time::Duration;

use super::semaphore_from_binary::OVERFLOW;
use crate::raw::deadline::Deadline;
use crate::{Condvar, Mutex, MutexGuard};

/// A counting semaphore built from a [`Mutex`] and a [`Condvar`].
///
/// A running thread may take a post ahead of the waiter that the post woke.
#[derive(Debug)]
pub struct SemaphoreFromCondvar {
    count: Mutex<usize>,
    positive: Condvar,
}

impl SemaphoreFromCondvar {
    /// A semaphore that lets `count` waits through before any post.
    pub const fn new(count: usize) -> Self {
        Self { count: Mutex::new(count), positive: Condvar::new() }
    }

    /// Waits until the count is positive, and lowers it.
    #[track_caller]
    pub fn wait(&self) {
        self.wait_until(Deadline::Never);
    }

    /// Lowers the count, unless it is zero.
    #[must_use]
    #[track_caller]
    pub fn try_wait(&self) -> bool {
        self.wait_until(Deadline::Now)
    }

    /// Like [`wait`](Self::wait), but returns false once `timeout` has passed.
    #[must_use]
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.wait_until(Deadline::from_now(timeout))
    }

    /// Raises the count.
    ///
    /// # Panics
    ///
    /// If the count would overflow. The semaphore is left as it was.
    #[track_caller]
    pub fn post(&self) {
        let mut count = self.lock();
        *count = count.checked_add(1).expect(OVERFLOW);
        self.positive.notify_one();
    }

    #[track_caller]
    fn wait_until(&self, deadline: Deadline) -> bool {
        let mut count = self.lock();
        while *count == 0 {
            if deadline.has_passed() {
                return false;
            }
            count = self.positive.wait_ignoring_poison(count, deadline);
        }
        *count -= 1;
        true
    }

    /// Poison means only that a post overflowed, which changed nothing.
    #[track_caller]
    fn lock(&self) -> MutexGuard<'_, usize> {
        self.count.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
