//! What the classic locks ask of a [`Deadline`], so that one function serves the blocking, try and
//! timed forms.
//!
//! Their deadlines are fixed when they are made, so a copy ends when the original does.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use fescue_runtime::explore::atomic::AtomicU32;
use fescue_runtime::park::{self, Announcement};

pub(crate) use crate::raw::deadline::Deadline;
use crate::{Condvar, MutexGuard};

impl Deadline {
    /// A timeout beyond the clock's range never ends.
    pub(crate) fn from_now(timeout: Duration) -> Self {
        Instant::now().checked_add(timeout).map_or(Self::Never, Self::At)
    }

    #[inline]
    pub(crate) fn has_passed(mut self) -> bool {
        !matches!(self, Self::Never) && self.time_left().is_zero()
    }

    /// Parks until an unpark or the deadline.
    pub(crate) fn park(mut self, announced: Announcement) {
        match self {
            Self::Never => announced.park(),
            _ => _ = announced.park_timeout(self.time_left()),
        }
    }

    /// Parks while `word` holds `expected`, until a wake or the deadline, or for no reason.
    pub(crate) fn wait_while_equal(mut self, word: &AtomicU32, expected: u32) {
        match self {
            Self::Never => park::wait(word.as_std(), expected),
            _ => _ = park::wait_timeout(word.as_std(), expected, self.time_left()),
        }
    }

    /// Waits on `condvar` until a notification or the deadline, ignoring poison.
    #[track_caller]
    pub(crate) fn wait_on<'a, T>(
        mut self,
        condvar: &Condvar,
        guard: MutexGuard<'a, T>,
    ) -> MutexGuard<'a, T> {
        if let Self::Never = self {
            return condvar.wait(guard).unwrap_or_else(PoisonError::into_inner);
        }
        condvar.wait_timeout(guard, self.time_left()).unwrap_or_else(PoisonError::into_inner).0
    }
}
