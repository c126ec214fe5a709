//! How long an operation may wait. With it, one function serves the blocking, try and timed forms.
//!
//! A timeout counts from the first call of [`Deadline::time_left`]. Normally that is when the thread
//! is about to park, so a timed operation that need not wait never reads the clock.

use std::time::Duration;

use crate::shim::{self, AtomicU32, Event, Instant};

#[derive(Clone, Copy)]
pub(crate) enum Deadline {
    Never,
    /// Do not wait at all.
    Now,
    /// Not started yet. Pass it on by reference, since each copy would start on its own.
    After(Duration),
    At(Instant),
    /// Until the thread is cancelled, or its own deadline passes.
    Cancel,
    CancelOr(Instant),
}

impl Deadline {
    #[inline]
    pub(crate) fn after(timeout: Duration) -> Self {
        if timeout.is_zero() { Self::Now } else { Self::After(timeout) }
    }

    /// A timeout that is started at once, so that all its copies end together. It is for the
    /// textbook algorithms, which pass it by value through several waits, or spin and never park.
    pub(crate) fn from_now(timeout: Duration) -> Self {
        let mut deadline = Self::After(timeout);
        deadline.time_left();
        deadline
    }

    /// The same, or a cancel if that comes first. It starts the timeout.
    pub(crate) fn or_cancel(mut self) -> Self {
        self.time_left();
        match self {
            Self::Never => Self::Cancel,
            Self::At(end) => Self::CancelOr(end),
            other => other,
        }
    }

    #[inline]
    fn is_cancellable(&self) -> bool {
        matches!(self, Self::Cancel | Self::CancelOr(_))
    }

    #[inline]
    pub(crate) fn is_never(&self) -> bool {
        matches!(self, Self::Never)
    }

    /// Whether time is up. The deadline must have been started.
    #[inline]
    pub(crate) fn has_passed(mut self) -> bool {
        debug_assert!(!matches!(self, Self::After(_)));
        !self.is_never() && self.time_left().is_zero()
    }

    #[inline]
    pub(crate) fn is_now(&self) -> bool {
        matches!(self, Self::Now)
    }

    /// Parks while `word` holds `expected`, and may return early. False means that time is up,
    /// and that this call consumed no wake-up.
    #[inline]
    pub(crate) fn wait(&mut self, word: &AtomicU32, expected: u32) -> bool {
        if self.is_never() {
            shim::wait(word, expected);
            return true;
        }
        let left = self.time_left();
        let wait = if self.is_cancellable() { shim::wait_cancellably } else { shim::wait_timeout };
        !left.is_zero() && wait(word, expected, left)
    }

    /// Parks until `event` is notified. False means that time is up.
    #[inline]
    pub(crate) fn wait_for(&mut self, event: &Event) -> bool {
        if self.is_never() {
            event.wait();
            return true;
        }
        let left = self.time_left();
        let wait =
            if self.is_cancellable() { Event::wait_cancellably } else { Event::wait_timeout };
        if left.is_zero() { event.is_notified() } else { wait(event, left) }
    }

    /// Starts the timeout if need be, and says how much of it is left. One beyond the clock's range
    /// becomes `Never`.
    pub(crate) fn time_left(&mut self) -> Duration {
        match *self {
            Self::Never | Self::Cancel => Duration::MAX,
            Self::Now => Duration::ZERO,
            Self::After(timeout) => {
                *self = Instant::now().checked_add(timeout).map_or(Self::Never, Self::At);
                timeout
            }
            Self::At(end) | Self::CancelOr(end) => end.saturating_duration_since(Instant::now()),
        }
    }
}
