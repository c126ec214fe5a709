//! How a thread blocked on channels learns that one of its operations has been done for it.
//!
//! A signal is claimed at most once: by a peer, which then moves a message and completes it, or by
//! its owner when time runs out. That one compare-and-swap decides every race between channels,
//! and between a message and a time-out.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::deadline::Deadline;
use super::spin::Spin;
use crate::shim::{self, AtomicU32, Event};

const OPEN: u32 = 0;
const CLAIMED: u32 = 1;
/// Plus the index of the operation that was done.
const DONE: u32 = 2;

pub(crate) struct Signal {
    word: AtomicU32,
    /// Given after `word` says `DONE`. It orders all that the peer did before the owner goes on.
    event: Event,
}

impl Signal {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { word: AtomicU32::new(OPEN), event: Event::new() }
    }

    #[inline]
    pub(crate) fn claim(&self) -> bool {
        self.word.compare_exchange(OPEN, CLAIMED, Relaxed, Relaxed).is_ok()
    }

    /// Notes which operation was done. The owner waits on until the wake-up is delivered.
    ///
    /// # Safety
    ///
    /// `signal` is alive, and the caller claimed it or is alone in being able to. The caller holds
    /// a lock that the owner takes before it leaves in any other way.
    #[inline]
    pub(crate) unsafe fn complete(signal: *const Self, operation: u32) -> Wakeup {
        // SAFETY: as the caller promised.
        unsafe {
            (*signal).word.store(DONE + operation, Relaxed);
            Wakeup(&raw const (*signal).event)
        }
    }

    /// The index of the operation that was done, or `None` if none was and now none can be.
    #[inline]
    pub(crate) fn wait(&self, deadline: &mut Deadline) -> Option<u32> {
        // A green thread parks at once: that is cheap, and its peer may need this very worker.
        if !shim::is_green() {
            let mut spin = Spin::new();
            while !self.event.is_notified() && spin.once() {}
        }
        if !deadline.wait_for(&self.event) {
            if self.claim() {
                return None;
            }
            self.event.wait();
        }
        Some(self.word.load(Relaxed) - DONE)
    }
}

impl Drop for Signal {
    /// Even an owner that unwinds must outlast a wake-up that is still to be delivered.
    #[inline]
    fn drop(&mut self) {
        if !self.event.is_notified() && self.word.load(Relaxed) >= DONE {
            shim::outside_exploration(|| self.event.wait());
        }
    }
}

/// A wake that is owed, to be delivered once the channel's lock is free.
#[must_use]
pub(crate) struct Wakeup(*const Event);

impl Wakeup {
    pub(crate) const NOBODY: Self = Self(ptr::null());

    #[inline]
    pub(crate) fn deliver(self) {
        if !self.0.is_null() {
            // SAFETY: a completed signal is not dropped before its nudge is given.
            unsafe { (*self.0).notify() };
        }
    }
}
