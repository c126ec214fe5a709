//! When the spawner checks for deadlocks: at intervals, until it has checked an idle runtime.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::sys::{self, NEVER, Nanos};
use crate::tuning::DEADLOCK_CHECK_INTERVAL;

/// Given a time, sees to it that a check is made after it, or returns when to ask again.
pub(crate) type DeadlockCheck = fn(Nanos) -> Option<Nanos>;

pub(super) struct DeadlockTimer {
    check: Option<DeadlockCheck>,
    next_at: Nanos,
    /// When the first call was made that the next one repeats.
    since: Option<Nanos>,
}

impl DeadlockTimer {
    pub(super) fn new(check: Option<DeadlockCheck>) -> DeadlockTimer {
        DeadlockTimer { check, next_at: NEVER, since: None }
    }

    /// Checks if that is due, and returns when to call again. `is_checked` is set when a check
    /// begins, and the monitor clears it at its next scan.
    pub(super) fn advance(&mut self, is_checked: &AtomicBool) -> Nanos {
        let (Some(check), now) = (self.check, sys::now()) else { return NEVER };
        if self.next_at != NEVER {
            if now < self.next_at {
                return self.next_at;
            }
            let since = self.since.take().unwrap_or_else(|| {
                is_checked.store(true, SeqCst);
                now
            });
            if let Some(at) = check(since) {
                (self.next_at, self.since) = (at, Some(since));
                return at;
            }
        }
        self.next_at = if is_checked.load(SeqCst) { NEVER } else { now + DEADLOCK_CHECK_INTERVAL };
        self.next_at
    }
}
