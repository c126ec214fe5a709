//! A wheel under its lock, and its earliest deadline, which is read without the lock.
//!
//! A worker adds a timer, and then reads whether a sleeper will wake for it. A sleeper that is woken gives
//! that up, and then reads the deadlines. Neither has a fence, so the sleeper passes through the lock in
//! between. Whichever has the lock second sees the other.

#![forbid(unsafe_code)]

use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU64, PreemptionOff, SpinLock};

const NEVER: u64 = u64::MAX;

pub(crate) struct SharedWheel<W> {
    earliest: AtomicU64,
    wheel: SpinLock<W>,
}

impl<W> SharedWheel<W> {
    pub(crate) fn new(empty: W) -> Self {
        SharedWheel { earliest: AtomicU64::new(NEVER), wheel: SpinLock::new(empty) }
    }

    #[inline]
    pub(crate) fn earliest(&self) -> u64 {
        self.earliest.load(Relaxed)
    }

    /// `change` returns the earliest deadline that it leaves.
    #[inline]
    pub(crate) fn change(&self, guard: &PreemptionOff, change: impl FnOnce(&mut W) -> u64) {
        let mut wheel = self.wheel.lock(guard);
        self.earliest.store(change(&mut wheel), Relaxed);
    }

    /// For a sleeper that no longer serves the timers: lets it see those that were left to it.
    pub(crate) fn catch_up(&self, guard: &PreemptionOff) {
        drop(self.wheel.lock(guard));
    }
}
