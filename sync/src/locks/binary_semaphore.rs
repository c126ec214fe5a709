//! The binary semaphore: a lock with no owner. Its value is one exactly when the lock is free.

use std::time::Duration;

use fescue_runtime::internal::{StepKind, atomic_step};
use lock_api::RawMutex;

use crate::futex_lock::FutexLock;
use crate::operation::Operation;
use crate::raw::deadline::Deadline;

static TAKE: Operation = Operation::taking("BinarySemaphore");
static POST: StepKind = StepKind::new("posts", "BinarySemaphore");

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
    #[track_caller]
    pub fn wait(&self) {
        self.wait_until(Deadline::Never);
    }

    /// Makes the value zero, and says whether it was one.
    #[must_use]
    #[track_caller]
    pub fn try_wait(&self) -> bool {
        atomic_step(TAKE.step_kind(Deadline::Now), self, || self.lock.try_lock())
    }

    /// Like [`wait`](Self::wait), but returns false once `timeout` has passed.
    #[must_use]
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.wait_until(Deadline::from_now(timeout))
    }

    /// Makes the value one, and wakes a waiter. If it is one already, the post is lost.
    #[track_caller]
    pub fn post(&self) {
        atomic_step(&POST, self, || self.lock.release());
    }

    #[track_caller]
    pub(super) fn wait_until(&self, deadline: Deadline) -> bool {
        let slow = |deadline: &mut Deadline| self.lock.acquire(*deadline);
        atomic_step(TAKE.step_kind(deadline), self, || self.lock.try_lock())
            || TAKE.wait(self, None, deadline, slow)
    }
}
