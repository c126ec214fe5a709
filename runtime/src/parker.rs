//! The state machine of one wait, which decides who resumes a parked thread.
//!
//! ```text
//!            commit               expire
//!   OPEN ───────────► GREEN, OS ─────────► EXPIRED      (expire also acts on OPEN)
//!    ▲ │                  │                   │
//!  open└──────────────────┴───────────────────┴─► CLOSED      by close, from any state
//! ```
//!
//! A green thread is committed only once it has left its stack, and whoever takes the state out of
//! `GREEN` must resume it: so it is resumed exactly once. Each kind of wait has a parker of its
//! own, which is why one kind never consumes the wake-up of another.

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::{AcqRel, Acquire};

/// No wait is under way, or the last one has been woken.
const CLOSED: u32 = 0;
/// The thread means to wait, but still runs.
const OPEN: u32 = 1;
/// The green thread has left its stack.
const GREEN: u32 = 2;
/// The OS thread sleeps in the kernel, on this word.
const OS: u32 = 3;
/// The deadline has passed, but the thread has not noticed yet.
#[cfg(green)]
const EXPIRED: u32 = 4;

/// Whom [`Parker::close`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Nobody,
    /// A thread that runs, or is about to, and will see the wake-up by itself.
    Running,
    /// A parked green thread, which the caller must resume.
    Green,
    /// A sleeping OS thread, which the caller must wake.
    Os,
}

pub(crate) struct Parker(AtomicU32);

impl Parker {
    /// The value of [`Parker::word`] for as long as an OS thread should sleep.
    pub(crate) const OS_ASLEEP: u32 = OS;

    pub(crate) fn opened() -> Parker {
        Parker(AtomicU32::new(OPEN))
    }

    pub(crate) fn closed() -> Parker {
        Parker(AtomicU32::new(CLOSED))
    }

    pub(crate) fn word(&self) -> &AtomicU32 {
        &self.0
    }

    /// Begins a new wait, and says whether the parker was closed.
    #[inline]
    pub(crate) fn open(&self) -> bool {
        self.0.swap(OPEN, AcqRel) == CLOSED
    }

    /// Ends the wait: a wake-up if another thread calls it, a withdrawal if the waiter does.
    #[inline]
    pub(crate) fn close(&self) -> Found {
        match self.0.swap(CLOSED, AcqRel) {
            CLOSED => Found::Nobody,
            GREEN => Found::Green,
            OS => Found::Os,
            _ => Found::Running,
        }
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.0.load(Acquire) == CLOSED
    }

    /// Records that the green thread has left its stack. If that is too late, the caller resumes it.
    #[cfg(green)]
    #[inline]
    pub(crate) fn commit_green(&self) -> bool {
        self.0.compare_exchange(OPEN, GREEN, AcqRel, Acquire).is_ok()
    }

    /// Records that the OS thread is about to sleep, unless it has been woken.
    pub(crate) fn commit_os(&self) -> bool {
        self.0.compare_exchange(OPEN, OS, AcqRel, Acquire).is_ok()
    }

    /// Records that the deadline has passed, and says whether the caller must resume the thread.
    #[cfg(green)]
    pub(crate) fn expire(&self) -> bool {
        self.replace_unless_closed(EXPIRED) == GREEN
    }

    /// For a waiter that runs again: true if it was woken. If not, the wait is open once more.
    #[inline]
    pub(crate) fn conclude(&self) -> bool {
        self.replace_unless_closed(OPEN) == CLOSED
    }

    #[inline]
    fn replace_unless_closed(&self, new: u32) -> u32 {
        let replace = |state: u32| -> Option<u32> { (state != CLOSED).then_some(new) };
        self.0.fetch_update(AcqRel, Acquire, replace).unwrap_or(CLOSED)
    }
}
