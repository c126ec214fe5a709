//! What a thread in one of a monitor's queues sleeps on.
//!
//! Each wait has a word of its own, so it leaves the thread's `setpark` to the user.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lock_api::{MutexGuard, RawMutex};

use crate::locks::deadline::Deadline;
use crate::locks::wait_queue::{Place, WaitQueue, Waiter};
use crate::shim::{self, AtomicU32};

/// Becomes one when it is rung. The lock around the queues orders all else.
#[derive(Clone, Default)]
pub(super) struct Bell(Arc<AtomicU32>);

impl Bell {
    /// Puts the calling thread in `queue`.
    pub(super) fn in_line(queue: &mut WaitQueue<Bell>, place: Place) -> Bell {
        let bell = Bell::default();
        queue.insert(Waiter { place, handle: bell.clone() });
        bell
    }

    pub(super) fn ring(waiter: Waiter<Bell>) {
        let word: &AtomicU32 = &waiter.handle.0;
        word.store(1, Relaxed);
        shim::wake(word, 1);
    }

    /// Releases `guard` until the bell has rung or the deadline has passed.
    pub(super) fn sleep<R: RawMutex, S>(
        &self,
        guard: &mut MutexGuard<'_, R, S>,
        mut deadline: Deadline,
    ) {
        MutexGuard::unlocked(guard, || {
            while self.0.load(Relaxed) == 0 && deadline.wait(&self.0, 0) {}
        });
    }
}
