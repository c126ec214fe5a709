//! The everyday condition variable: guards and poisoning around the protocol in `raw::condvar`.
//!
//! However a wait ends, its thread holds the mutex again.

use std::fmt;
use std::sync::{LockResult, PoisonError};
use std::time::Duration;

use fescue_runtime::internal::{StepKind, step};

use crate::mutex::MutexGuard;
use crate::raw::condvar::RawCondvar;
use crate::raw::deadline::Deadline;

/// Lets threads wait for the data in a [`Mutex`](crate::Mutex) to change, with the API of
/// [`std::sync::Condvar`].
///
/// A wait may end without a notification, and another thread may get the mutex first, so test the
/// condition in a loop or use [`wait_while`](Self::wait_while). Notifying nobody costs one load.
/// Each wait returns its guard inside an error if the mutex is poisoned.
///
/// ```
/// use fescue::sync::{Condvar, Mutex};
/// use fescue::thread;
///
/// let (answer, changed) = (Mutex::new(None), Condvar::new());
/// thread::scope(|s| {
///     s.spawn(|| {
///         *answer.lock().unwrap() = Some(42);
///         changed.notify_one();
///     });
///     let answer = changed.wait_while(answer.lock().unwrap(), |a| a.is_none()).unwrap();
///     assert_eq!(*answer, Some(42));
/// });
/// ```
pub struct Condvar {
    raw: RawCondvar,
}

/// Says how a timed wait on a [`Condvar`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// Whether the wait ended because its time ran out.
    #[must_use]
    pub fn timed_out(&self) -> bool {
        self.0
    }
}

impl Condvar {
    /// Makes a condition variable with no waiters.
    #[must_use]
    pub const fn new() -> Self {
        Self { raw: RawCondvar::new() }
    }

    /// Unlocks the mutex and parks, as one step, and locks it again once woken.
    #[inline]
    #[track_caller]
    pub fn wait<'a, T>(&self, mut guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        MutexGuard::wait(&mut guard, &self.raw, &mut Deadline::Never);
        if MutexGuard::is_poisoned(&guard) { Err(PoisonError::new(guard)) } else { Ok(guard) }
    }

    /// Waits for as long as `condition` is true.
    #[inline]
    #[track_caller]
    pub fn wait_while<'a, T, F>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut condition: F,
    ) -> LockResult<MutexGuard<'a, T>>
    where
        F: FnMut(&mut T) -> bool,
    {
        while condition(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// Like [`wait`](Self::wait), but stops waiting for a notification after `timeout`. Getting
    /// the mutex back may take longer.
    #[track_caller]
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        self.wait_until(guard, &mut Deadline::after(timeout))
    }

    /// Like [`wait_timeout`](Self::wait_timeout), in milliseconds. The flag is false on a time-out.
    #[deprecated(note = "use `Condvar::wait_timeout`")]
    #[track_caller]
    pub fn wait_timeout_ms<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        ms: u32,
    ) -> LockResult<(MutexGuard<'a, T>, bool)> {
        match self.wait_timeout(guard, Duration::from_millis(ms.into())) {
            Ok((guard, result)) => Ok((guard, !result.timed_out())),
            Err(error) => {
                let (guard, result) = error.into_inner();
                Err(PoisonError::new((guard, !result.timed_out())))
            }
        }
    }

    /// Waits for as long as `condition` is true, but for at most `timeout` in all. It reports a
    /// time-out only if the condition is still true.
    #[track_caller]
    pub fn wait_timeout_while<'a, T, F>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: F,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)>
    where
        F: FnMut(&mut T) -> bool,
    {
        let mut deadline = Deadline::after(timeout);
        let mut last = WaitTimeoutResult(false);
        while condition(&mut guard) {
            if last.timed_out() {
                return Ok((guard, last));
            }
            (guard, last) = self.wait_until(guard, &mut deadline)?;
        }
        Ok((guard, WaitTimeoutResult(false)))
    }

    #[track_caller]
    fn wait_until<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        deadline: &mut Deadline,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let result = WaitTimeoutResult(!MutexGuard::wait(&mut guard, &self.raw, deadline));
        if MutexGuard::is_poisoned(&guard) {
            Err(PoisonError::new((guard, result)))
        } else {
            Ok((guard, result))
        }
    }

    /// Waits until a notification or `deadline`, for callers whose data no panic can damage.
    #[track_caller]
    pub(crate) fn wait_ignoring_poison<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut deadline: Deadline,
    ) -> MutexGuard<'a, T> {
        if !deadline.is_never() {
            deadline = Deadline::after(deadline.time_left());
        }
        MutexGuard::wait(&mut guard, &self.raw, &mut deadline);
        guard
    }

    /// Wakes a waiter, if there is one: the most urgent, and of those the one that came first.
    #[inline]
    #[track_caller]
    pub fn notify_one(&self) {
        static NOTIFY: StepKind = StepKind::new("notifies one on", "Condvar");
        step(&NOTIFY, &self.raw);
        self.raw.notify(1);
    }

    /// Wakes every waiter.
    #[inline]
    #[track_caller]
    pub fn notify_all(&self) {
        static NOTIFY: StepKind = StepKind::new("notifies all on", "Condvar");
        step(&NOTIFY, &self.raw);
        self.raw.notify(usize::MAX);
    }
}

impl Default for Condvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_of_waiters_that_has_drifted_is_cleared_before_it_wraps() {
        testkit::watchdog(|| {
            let condvar = RawCondvar::new();
            condvar.replace_counts(1 << 31);
            condvar.wait(&mut Deadline::Now, || ());
            assert_eq!(condvar.replace_counts(0) as u32, 0);
        });
    }
}
