//! A condition variable from one semaphore for each waiter.
//!
//! With a single shared semaphore, a signal that finds nobody waiting would be remembered, or a
//! later waiter could take one meant for an earlier. Here a post can reach only its own waiter.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use lock_api::{Mutex, MutexGuard, RawMutex};

use super::BinarySemaphore;
use crate::futex_lock::FutexLock;
use crate::raw::deadline::Deadline;
use crate::shim::waiting;

type Waiters = VecDeque<Arc<BinarySemaphore>>;

/// A Mesa condition variable that works with any lock in a [`Mutex`].
///
/// It wakes waiters strictly in order of arrival, and never without a notification.
#[derive(Debug, Default)]
pub struct CondvarFromSemaphores {
    waiters: Mutex<FutexLock, Waiters>,
}

impl CondvarFromSemaphores {
    /// A condition variable with no waiters.
    pub const fn new() -> Self {
        Self { waiters: Mutex::new(VecDeque::new()) }
    }

    /// Releases the lock, waits for a notification, and takes the lock again.
    #[track_caller]
    pub fn wait<R: RawMutex, T: ?Sized>(&self, guard: &mut MutexGuard<'_, R, T>) {
        self.wait_until(guard, Deadline::Never);
    }

    /// Like [`wait`](Self::wait), but returns false if `timeout` passed with no notification.
    #[track_caller]
    pub fn wait_timeout<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        timeout: Duration,
    ) -> bool {
        self.wait_until(guard, Deadline::from_now(timeout))
    }

    /// Wakes the thread that has waited longest, if there is one.
    #[track_caller]
    pub fn notify_one(&self) {
        let first = self.waiters.lock().pop_front();
        if let Some(waiter) = first {
            waiter.post();
        }
    }

    /// Wakes every thread that is waiting now.
    #[track_caller]
    pub fn notify_all(&self) {
        let all: Waiters = std::mem::take(&mut self.waiters.lock());
        for waiter in all {
            waiter.post();
        }
    }

    #[track_caller]
    fn wait_until<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        deadline: Deadline,
    ) -> bool {
        let mine = Arc::new(BinarySemaphore::new(false));
        // Queued before the release, so a notification that comes before the sleep is kept.
        self.waiters.lock().push_back(Arc::clone(&mine));
        let sleep = || mine.wait_until(deadline) || !self.withdraw(&mine);
        waiting("CondvarFromSemaphores", self, || MutexGuard::unlocked(guard, sleep))
    }

    /// Leaves the queue. Returns false if a notification has already picked this waiter.
    fn withdraw(&self, mine: &Arc<BinarySemaphore>) -> bool {
        let mut waiters = self.waiters.lock();
        let index = waiters.iter().position(|waiter| Arc::ptr_eq(waiter, mine));
        index.and_then(|index| waiters.remove(index)).is_some()
    }
}
