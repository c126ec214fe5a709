//! A counting semaphore from two binary ones, by Barz's method.
//!
//! `gate` and `mutex` are the textbook's names. `gate` is one exactly when the count is positive and
//! no waiter is part-way through lowering it. So it is never posted twice in a row, which would
//! lose a post.

use std::time::Duration;

use fescue_runtime::explore::atomic::{AtomicUsize, Ordering::Relaxed};

use super::BinarySemaphore;
use crate::raw::deadline::Deadline;

pub(super) const OVERFLOW: &str =
    "semaphore overflow: its count is already usize::MAX; match each post with a wait";

/// A counting semaphore built from [`BinarySemaphore`]s, whose order of waking it shares.
#[derive(Debug)]
pub struct SemaphoreFromBinary {
    gate: BinarySemaphore,
    mutex: BinarySemaphore,
    // Atomic only to satisfy the compiler: `mutex` protects it.
    count: AtomicUsize,
}

impl SemaphoreFromBinary {
    /// A semaphore that lets `count` waits through before any post.
    pub const fn new(count: usize) -> Self {
        Self {
            gate: BinarySemaphore::new(count > 0),
            mutex: BinarySemaphore::new(true),
            count: AtomicUsize::new(count),
        }
    }

    /// Waits until the count is positive, and lowers it.
    #[track_caller]
    pub fn wait(&self) {
        self.wait_until(Deadline::Never);
    }

    /// Lowers the count, unless it is zero or another thread is lowering it at this moment.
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
        self.mutex.wait();
        let before = self.count.load(Relaxed);
        self.count.store(before.saturating_add(1), Relaxed);
        if before == 0 {
            self.gate.post();
        }
        self.mutex.post();
        assert!(before < usize::MAX, "{OVERFLOW}");
    }

    #[track_caller]
    fn wait_until(&self, deadline: Deadline) -> bool {
        if !self.gate.wait_until(deadline) {
            return false;
        }
        self.mutex.wait();
        let left = self.count.load(Relaxed) - 1;
        self.count.store(left, Relaxed);
        if left > 0 {
            self.gate.post();
        }
        self.mutex.post();
        true
    }
}
