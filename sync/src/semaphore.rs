//! The counting semaphore: permits and errors around the protocol in `raw::semaphore`.
//!
//! Every count that reaches the protocol is at most `MAX_PERMITS`.

use std::error::Error;
use std::time::Duration;
use std::{fmt, mem};

use fescue_runtime::internal::{StepKind, step, step_in_drop};
use fescue_runtime::thread::CancelError;

use crate::operation::{Operation, why_cancelled};
use crate::raw::deadline::Deadline;
use crate::raw::semaphore::{MAX_PERMITS, RawSemaphore};

static TAKE: Operation = Operation::taking("Semaphore");
static POST: StepKind = StepKind::new("posts", "Semaphore");
static COUNT: StepKind = StepKind::read_only("reads the count of", "Semaphore");

/// A count of permits, which threads wait to take.
///
/// The `acquire` methods return a guard that gives its permits back, for rationing something.
/// [`wait`](Self::wait) and [`post`](Self::post) take and add one for good, for signalling.
///
/// Among threads of one priority it is first come, first served: nobody overtakes a waiter, even
/// when there are enough permits for the newcomer but not for the waiter. A more urgent thread
/// goes ahead of less urgent ones. Posting takes no lock, so a signal handler may do it.
///
/// ```
/// use fescue::{sync::Semaphore, thread};
///
/// let connections = Semaphore::new(3);
/// thread::scope(|s| {
///     for _ in 0..100 {
///         s.spawn(|| {
///             let _permit = connections.acquire();
///             assert!(connections.available_permits() < 3);
///         });
///     }
/// });
/// assert_eq!(connections.available_permits(), 3);
/// ```
pub struct Semaphore {
    raw: RawSemaphore,
}

impl Semaphore {
    /// The most permits that a semaphore can hold.
    pub const MAX_PERMITS: usize = MAX_PERMITS;

    /// Makes a semaphore that holds `permits`.
    ///
    /// # Panics
    ///
    /// If `permits` is more than [`MAX_PERMITS`](Self::MAX_PERMITS).
    #[must_use]
    pub const fn new(permits: usize) -> Self {
        assert!(permits <= MAX_PERMITS, "a semaphore holds at most Semaphore::MAX_PERMITS permits");
        Self { raw: RawSemaphore::new(permits) }
    }

    /// The permits that nobody has taken yet. Waiters have the first claim on them.
    #[track_caller]
    pub fn available_permits(&self) -> usize {
        step(&COUNT, self);
        self.raw.available()
    }

    /// Waits for a permit, and holds it until the guard is dropped.
    #[inline]
    #[track_caller]
    pub fn acquire(&self) -> SemaphorePermit<'_> {
        self.wait();
        SemaphorePermit { semaphore: self, count: 1 }
    }

    /// Takes a permit if that needs no waiting.
    #[inline]
    #[track_caller]
    pub fn try_acquire(&self) -> Option<SemaphorePermit<'_>> {
        self.try_acquire_many(1).ok()
    }

    /// Like [`acquire`](Self::acquire), but gives up after `timeout`.
    #[inline]
    #[track_caller]
    pub fn acquire_timeout(&self, timeout: Duration) -> Option<SemaphorePermit<'_>> {
        self.acquire_many_timeout(1, timeout).ok()
    }

    /// Like [`acquire`](Self::acquire), but does not wait once the thread is cancelled or its deadline has passed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{sync::Semaphore, thread};
    ///
    /// let exhausted = Semaphore::new(0);
    /// assert!(thread::with_timeout(Duration::from_millis(1), || exhausted.acquire_cancellable()).is_err());
    /// ```
    #[track_caller]
    pub fn acquire_cancellable(&self) -> Result<SemaphorePermit<'_>, CancelError> {
        self.acquire_until(1, Deadline::Cancel).map_err(|_| why_cancelled())
    }

    /// Waits for `count` permits and takes them all at once, so two large requests cannot
    /// deadlock holding a part each. It fails only with [`AcquireError::TooMany`].
    #[inline]
    #[track_caller]
    pub fn acquire_many(&self, count: usize) -> Result<SemaphorePermit<'_>, AcquireError> {
        self.acquire_until(count, Deadline::Never)
    }

    /// Takes `count` permits if that needs no waiting.
    #[inline]
    #[track_caller]
    pub fn try_acquire_many(&self, count: usize) -> Result<SemaphorePermit<'_>, AcquireError> {
        self.acquire_until(count, Deadline::Now)
    }

    /// Like [`acquire_many`](Self::acquire_many), but gives up after `timeout`.
    #[inline]
    #[track_caller]
    pub fn acquire_many_timeout(
        &self,
        count: usize,
        timeout: Duration,
    ) -> Result<SemaphorePermit<'_>, AcquireError> {
        self.acquire_until(count, Deadline::after(timeout))
    }

    #[inline]
    #[track_caller]
    fn acquire_until(
        &self,
        count: usize,
        deadline: Deadline,
    ) -> Result<SemaphorePermit<'_>, AcquireError> {
        if count > MAX_PERMITS {
            Err(AcquireError::TooMany)
        } else if self.take(count, deadline) {
            Ok(SemaphorePermit { semaphore: self, count })
        } else {
            Err(AcquireError::Unavailable)
        }
    }

    #[inline]
    #[track_caller]
    fn take(&self, count: usize, deadline: Deadline) -> bool {
        let fast = || self.raw.try_acquire_fast(count).is_ok();
        TAKE.perform(self, None, deadline, fast, move |until| self.raw.acquire(count, until))
    }

    /// Waits for a permit and uses it up.
    #[inline]
    #[track_caller]
    pub fn wait(&self) {
        self.take(1, Deadline::Never);
    }

    /// Uses up a permit if that needs no waiting, and says whether it did.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn try_wait(&self) -> bool {
        self.take(1, Deadline::Now)
    }

    /// Like [`wait`](Self::wait), but returns false after `timeout`.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.take(1, Deadline::after(timeout))
    }

    /// Adds a permit. This is safe in a signal handler.
    ///
    /// # Panics
    ///
    /// If the semaphore holds [`MAX_PERMITS`](Self::MAX_PERMITS) already.
    #[inline]
    #[track_caller]
    pub fn post(&self) {
        step(&POST, self);
        assert!(self.raw.release(1), "{PostError}");
    }

    /// Adds `count` permits, or none if they would not all fit. This is safe in a signal handler.
    #[inline]
    #[track_caller]
    pub fn post_many(&self, count: usize) -> Result<(), PostError> {
        step(&POST, self);
        if count <= MAX_PERMITS && self.raw.release(count) { Ok(()) } else { Err(PostError) }
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("permits", &self.available_permits())
            .finish_non_exhaustive()
    }
}

/// Permits taken from a [`Semaphore`]. Dropping this gives them back, from any thread.
///
/// Like [`Semaphore::post`], the drop panics if posts have filled the semaphore meanwhile.
#[must_use = "the permits go back as soon as this is dropped"]
#[clippy::has_significant_drop]
#[derive(Debug)]
pub struct SemaphorePermit<'a> {
    semaphore: &'a Semaphore,
    count: usize,
}

impl SemaphorePermit<'_> {
    /// How many permits this holds.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Uses the permits up, so that they do not go back.
    pub fn forget(self) {
        mem::forget(self);
    }
}

impl Drop for SemaphorePermit<'_> {
    #[inline]
    fn drop(&mut self) {
        step_in_drop(&POST, self.semaphore);
        // A second panic would abort the process.
        assert!(self.semaphore.raw.release(self.count) || std::thread::panicking(), "{PostError}");
    }
}

/// Why a [`Semaphore`] gave no permits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AcquireError {
    /// They could not be had in the time allowed.
    Unavailable,
    /// The request is for more than [`Semaphore::MAX_PERMITS`], so it can never be met.
    TooMany,
}

impl fmt::Display for AcquireError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unavailable => "the permits were not available in time",
            Self::TooMany => "no semaphore can meet a request for more than Semaphore::MAX_PERMITS",
        })
    }
}

impl Error for AcquireError {}

/// A post would have taken a [`Semaphore`] past [`Semaphore::MAX_PERMITS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PostError;

impl fmt::Display for PostError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the semaphore's count would overflow Semaphore::MAX_PERMITS")
    }
}

impl Error for PostError {}
