//! How long an operation may wait, and the one place where the protocols park.
//!
//! The clock is first read when a thread is about to park, so a timed operation that need not
//! wait costs what an untimed one does.

use std::time::Duration;

use crate::shim::{self, AtomicU32, Event, Instant};

#[derive(Clone, Copy)]
pub(crate) enum Deadline {
    Never,
    /// Do not wait at all.
    Now,
    /// Counted from the first park.
    After(Duration),
    At(Instant),
}

impl Deadline {
    #[inline]
    pub(crate) fn after(timeout: Duration) -> Self {
        if timeout.is_zero() { Self::Now } else { Self::After(timeout) }
    }

    #[inline]
    pub(crate) fn is_now(&self) -> bool {
        matches!(self, Self::Now)
    }

    /// Parks while `word` holds `expected`, and may return early. False means that time is up,
    /// and that this call used up nobody's wake.
    #[inline]
    pub(crate) fn wait(&mut self, word: &AtomicU32, expected: u32) -> bool {
        if let Self::Never = self {
            shim::wait(word, expected);
            return true;
        }
        let left = self.time_left();
        !left.is_zero() && shim::wait_timeout(word, expected, left)
    }

    /// Parks until `event` is given. False means that time is up.
    #[inline]
    pub(crate) fn wait_for(&mut self, event: &Event) -> bool {
        if let Self::Never = self {
            event.wait();
            return true;
        }
        let left = self.time_left();
        if left.is_zero() { event.is_notified() } else { event.wait_timeout(left) }
    }

    /// Starts the clock, if it has not started, and reads it.
    pub(crate) fn time_left(&mut self) -> Duration {
        match *self {
            Self::Never => Duration::MAX,
            Self::Now => Duration::ZERO,
            Self::After(timeout) => {
                *self = Instant::now().checked_add(timeout).map_or(Self::Never, Self::At);
                timeout
            }
            Self::At(end) => end.saturating_duration_since(Instant::now()),
        }
    }
}
