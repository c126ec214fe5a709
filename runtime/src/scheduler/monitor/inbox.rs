//! How other threads get the monitor to scan. Everything here is safe in a signal handler.
//!
//! The monitor publishes when it will wake, and then reads what it must wake for. A caller writes
//! that, and then reads when the monitor will wake. Each has a fence in between, so one sees the other.

use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::{AtomicBool, AtomicU64, fence};

const NEVER: u64 = u64::MAX;

/// What the monitor sleeps on. A wake-up is kept until a sleep consumes it.
pub(crate) trait Sleeper {
    fn wake(&self);
}

#[repr(align(128))]
pub(crate) struct Inbox<S> {
    /// When the monitor will next scan by itself.
    wake_at: AtomicU64,
    /// Whether it has stopped its regular scans. It may still wake for a timer.
    is_idle: AtomicBool,
    sleeper: S,
}

impl<S: Sleeper> Inbox<S> {
    pub(crate) fn new(sleeper: S) -> Self {
        Inbox { wake_at: AtomicU64::new(0), is_idle: AtomicBool::new(false), sleeper }
    }

    /// Has the monitor scan now.
    pub(crate) fn wake(&self) {
        self.sleeper.wake();
    }

    /// Has the monitor scan no later than `deadline`.
    #[inline]
    pub(crate) fn scan_by(&self, deadline: u64) {
        fence(SeqCst);
        if deadline < self.wake_at.load(Relaxed) {
            // Saves later callers the system call.
            self.wake_at.store(0, Relaxed);
            self.wake();
        }
    }

    /// Has the monitor take up its regular scans again, since a worker needs watching.
    pub(crate) fn resume_scans(&self) {
        fence(SeqCst);
        if self.is_idle.load(Relaxed) {
            self.wake();
        }
    }

    pub(crate) fn sleeper(&self) -> &S {
        &self.sleeper
    }

    /// For the monitor, which means to sleep until `deadline`: returns until when it may. A caller may
    /// have come before that was published, so `reconsider` then reads what callers write.
    pub(crate) fn publish(&self, deadline: u64, reconsider: impl FnOnce() -> u64) -> u64 {
        self.is_idle.store(deadline == NEVER, Relaxed);
        self.wake_at.store(deadline, Relaxed);
        fence(SeqCst);
        let sooner = reconsider();
        self.wake_at.fetch_min(sooner, Relaxed);
        deadline.min(sooner)
    }
}
