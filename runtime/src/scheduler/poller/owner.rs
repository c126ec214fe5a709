//! Which worker sleeps in the poller, so that whoever wakes that worker interrupts the poller too.
//!
//! The worker becomes the owner and then checks that it should still sleep. A waker marks it as
//! awake and then checks who the owner is. Each has a fence in between, so one sees the other.
//!
//! Likewise, an owner leaves and then checks whether threads wait, while a worker whose thread has begun
//! to wait checks whether there is an owner. So they never both sleep elsewhere.

#![forbid(unsafe_code)]

use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicUsize, fence};

const NOBODY: usize = usize::MAX;
/// In place of a worker's index.
pub(crate) const MONITOR: usize = NOBODY - 1;

pub(crate) struct PollerOwner(AtomicUsize);

impl PollerOwner {
    pub(crate) fn new() -> PollerOwner {
        PollerOwner(AtomicUsize::new(NOBODY))
    }

    #[inline]
    pub(crate) fn is_taken(&self) -> bool {
        self.0.load(Acquire) != NOBODY
    }

    /// For a worker that is about to sleep: whether it should do so in the poller.
    pub(crate) fn is_needed(&self, has_waiters: impl FnOnce() -> bool) -> bool {
        fence(SeqCst);
        has_waiters() && !self.is_taken()
    }

    /// The worker that sleeps in the poller, if any.
    pub(crate) fn worker(&self) -> Option<usize> {
        Some(self.0.load(Acquire)).filter(|&owner| owner < MONITOR)
    }

    /// Runs `sleep` with `worker` as the owner, unless there is one already or the worker is no
    /// longer `still_asleep`.
    pub(crate) fn sleep_as<R>(
        &self,
        worker: usize,
        still_asleep: impl FnOnce() -> bool,
        sleep: impl FnOnce() -> R,
    ) -> Option<R> {
        self.0.compare_exchange(NOBODY, worker, Acquire, Relaxed).ok()?;
        fence(SeqCst);
        let result = still_asleep().then(sleep);
        self.0.store(NOBODY, Release);
        result
    }

    /// For whoever has just marked `worker` as awake: whether the poller must be interrupted.
    /// `owner` finds it, if there is a poller by now.
    pub(crate) fn must_interrupt<'a>(
        worker: usize,
        owner: impl FnOnce() -> Option<&'a PollerOwner>,
    ) -> bool {
        fence(SeqCst);
        owner().is_some_and(|owner| owner.0.load(Relaxed) == worker)
    }
}
