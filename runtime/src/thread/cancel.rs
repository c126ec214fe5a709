//! The calling thread's side of cancellation and deadlines.

use std::panic::Location;
use std::time::{Duration, Instant};

use super::CancelError;
use crate::task::Event;
use crate::task::cancel::{self, Limits, cancel_reason, with_limits};
use crate::task::step::{StepKind, deadline_after, step_at};
use crate::task::wait_reason::{SLEEP, with_wait_reason};

static ASK: StepKind = StepKind::read_only("asks whether it is cancelled", "");

/// Whether the calling thread has been [cancelled](super::Thread::cancel). False inside [`shielded`].
///
/// ```
/// let busy = fescue::thread::spawn(|| while !fescue::thread::is_cancelled() {});
/// busy.thread().cancel();
/// busy.join().unwrap();
/// ```
#[must_use]
#[inline]
#[track_caller]
pub fn is_cancelled() -> bool {
    step_at(&ASK, 0, Some(Location::caller()));
    cancel::is_cancelled()
}

/// Fails if the calling thread is cancelled, or its deadline has passed. It lets a computation stop with `?`.
///
/// ```
/// use std::time::Duration;
/// use fescue::thread;
///
/// let search = || (0u64..).try_for_each(|_| thread::checkpoint());
/// assert!(thread::with_timeout(Duration::from_millis(1), search).is_err());
/// ```
#[inline]
#[track_caller]
pub fn checkpoint() -> Result<(), CancelError> {
    step_at(&ASK, 0, Some(Location::caller()));
    cancel_reason().map_or(Ok(()), Err)
}

/// [`sleep`](super::sleep), which fails as soon as [`checkpoint`] would.
///
/// ```
/// use std::time::Duration;
/// use fescue::thread;
///
/// let nap = || thread::sleep_cancellable(Duration::from_secs(3600));
/// assert!(thread::with_timeout(Duration::from_millis(1), nap).is_err());
/// ```
#[track_caller]
pub fn sleep_cancellable(duration: Duration) -> Result<(), CancelError> {
    static FALL_ASLEEP: StepKind = StepKind::read_only("", "");
    step_at(&FALL_ASLEEP, 0, Some(Location::caller()));
    with_wait_reason(&SLEEP, 0, None, Some(Location::caller()), || {
        Event::new().wait_cancellably(duration)
    });
    cancel_reason().map_or(Ok(()), Err)
}

/// Runs `f`, in which the waits that a [cancel](super::Thread::cancel) would end fail once `timeout` has
/// passed: a socket or pipe call with [`ErrorKind::TimedOut`](std::io::ErrorKind::TimedOut).
///
/// That holds for the threads of the scopes that `f` opens too. Where calls nest, the earlier time wins.
/// `f` itself is never stopped, and a call that need not wait succeeds.
///
/// ```
/// # if !fescue::backend().unwrap().is_green() { return Ok(()) }
/// use std::{io, net::TcpListener, time::Duration};
///
/// let listener = TcpListener::bind("127.0.0.1:0")?;
/// let outcome = fescue::thread::with_timeout(Duration::from_millis(5), || listener.accept());
/// assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
/// # Ok::<(), io::Error>(())
/// ```
pub fn with_timeout<T>(timeout: Duration, f: impl FnOnce() -> T) -> T {
    let deadline = deadline_after(timeout);
    with_limits(|outer| Limits { deadline: outer.deadline.min(deadline), ..outer }, f)
}

/// [`with_timeout`], until `deadline`.
///
/// ```
/// use fescue::thread;
///
/// assert!(thread::with_deadline(std::time::Instant::now(), thread::checkpoint).is_err());
/// ```
pub fn with_deadline<T>(deadline: Instant, f: impl FnOnce() -> T) -> T {
    with_timeout(deadline.saturating_duration_since(Instant::now()), f)
}

/// Runs `f` as if the thread were not cancelled and had no deadline, so that it can clean up.
///
/// The scopes that `f` opens are shielded too. A [`with_timeout`] inside it counts, and keeps the
/// clean-up from taking for ever.
///
/// ```
/// use std::time::Duration;
/// use fescue::thread;
///
/// thread::current().cancel();
/// assert!(thread::shielded(|| thread::sleep_cancellable(Duration::from_millis(1))).is_ok());
/// assert!(thread::is_cancelled());
/// ```
pub fn shielded<T>(f: impl FnOnce() -> T) -> T {
    cancel::shielded(f)
}
