//! How a thread blocked on channels learns that one of its operations has been done for it.
//!
//! A signal is claimed at most once: by a peer, which then moves a message and completes it, or by
//! its owner when time runs out. That one compare-and-swap decides every race between channels,
//! and between a message and a time-out.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::deadline::Deadline;
use super::spin::Spin;
use crate::shim::{self, AtomicU32};

const OPEN: u32 = 0;
const CLAIMED: u32 = 1;
/// Plus the index of the operation that was done.
const DONE: u32 = 2;

pub(crate) struct Signal {
    word: AtomicU32,
}

impl Signal {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { word: AtomicU32::new(OPEN) }
    }

    #[inline]
    pub(crate) fn claim(&self) -> bool {
        self.word.compare_exchange(OPEN, CLAIMED, Relaxed, Relaxed).is_ok()
    }

    /// Lets the owner go. It may free the signal at once, hence the pointer.
    ///
    /// # Safety
    ///
    /// `signal` is alive, and the caller claimed it or is alone in being able to.
    #[inline]
    pub(crate) unsafe fn complete(signal: *const Self, operation: u32) -> Wakeup {
        // SAFETY: it is alive until the store, which is the last access.
        unsafe {
            let word: *const AtomicU32 = &raw const (*signal).word;
            (*word).store(DONE + operation, Release);
            Wakeup(word)
        }
    }

    /// The index of the operation that was done, or `None` if none was and now none can be.
    #[inline]
    pub(crate) fn wait(&self, deadline: &mut Deadline) -> Option<u32> {
        // A green thread parks at once: that is cheap, and its peer may need this very worker.
        if !shim::is_green() {
            let mut spin: Spin = Spin::new();
            while self.word.load(Relaxed) < DONE && spin.once() {}
        }
        loop {
            let word: u32 = self.word.load(Acquire);
            if word >= DONE {
                return Some(word - DONE);
            }
            if !deadline.wait(&self.word, word) {
                if self.claim() {
                    return None;
                }
                *deadline = Deadline::Never;
            }
        }
    }
}

/// A wake that is owed, to be delivered once the channel's lock is free.
#[must_use]
pub(crate) struct Wakeup(*const AtomicU32);

impl Wakeup {
    pub(crate) const NOBODY: Self = Self(ptr::null());

    #[inline]
    pub(crate) fn deliver(self) {
        if !self.0.is_null() {
            shim::wake(self.0, 1);
        }
    }
}
