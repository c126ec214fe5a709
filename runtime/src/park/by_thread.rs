//! Parking by thread: setpark, park and unpark.
//!
//! A thread's `announcement` event is notified at all times, except from its `setpark` until it is
//! unparked or the [`Announcement`] is gone.

use std::fmt;
use std::marker::PhantomData;
use std::panic::Location;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::event::block;
use crate::handle::Thread;
use crate::sys::{NEVER, Nanos};
use crate::task::step::{StepKind, deadline_after, describe_next_step, step_at};
use crate::task::wait_reason::{WaitKind, with_wait_reason};
use crate::task::{Local, with_own_task};

static UNPARK: WaitKind = WaitKind::new("park");
static SETPARK: StepKind = StepKind::new("calls setpark", "");
static PARK: StepKind = StepKind::new("parks", "").or("parks");
static CANCEL: StepKind = StepKind::new("cancels its setpark", "");

/// Announces that the calling thread is about to park. From now on an [`unpark`] is not lost.
///
/// This closes the gap in a queue lock between releasing the queue and going to sleep.
///
/// # Panics
/// If the thread's last announcement is still outstanding.
///
/// # Examples
/// ```
/// use fescue::{park, thread};
/// use std::sync::mpsc;
///
/// let (queue, waiters) = mpsc::channel();
/// let waiter = thread::spawn(move || {
///     let announcement = park::setpark();
///     queue.send(thread::current()).unwrap();
///     // The unpark may come right here, and is still not lost.
///     announcement.park();
/// });
/// assert!(park::unpark(&waiters.recv().unwrap()));
/// waiter.join().unwrap();
/// ```
#[inline]
#[track_caller]
pub fn setpark() -> Announcement {
    step_at(&SETPARK, 0, Some(Location::caller()));
    let local = Local::get();
    assert!(
        !local.has_prepared_park.load(Ordering::Relaxed),
        "this thread has already announced that it will park; use or drop that Announcement first"
    );
    local.has_prepared_park.store(true, Ordering::Relaxed);
    with_own_task(|task| task.announcement.reset());
    Announcement(PhantomData)
}

/// Blocks until another thread calls [`unpark`]. An unpark that came earlier has been dropped, so
/// this is only safe from lost wake-ups if the waker retries; prefer [`setpark`].
///
/// # Panics
/// As [`setpark`] does.
#[track_caller]
pub fn park() {
    as_plain_park(|| setpark().park());
}

/// Like [`park`], for at most `timeout`. Returns whether the thread was unparked.
///
/// # Panics
/// As [`setpark`] does.
#[track_caller]
pub fn park_timeout(timeout: Duration) -> bool {
    as_plain_park(|| setpark().park_timeout(timeout))
}

/// An exploration's trace must not show a setpark that the program did not call.
#[inline]
#[track_caller]
fn as_plain_park<R>(park: impl FnOnce() -> R) -> R {
    describe_next_step(&PARK, std::ptr::null::<()>());
    with_wait_reason(&UNPARK, 0, None, Some(Location::caller()), park)
}

/// Wakes `thread` if it is parked or has announced that it will be, and says whether it was.
///
/// Otherwise the unpark is dropped: unlike [`Thread::unpark`], it leaves no token behind.
#[inline]
#[track_caller]
pub fn unpark(thread: &Thread) -> bool {
    thread.notify(|task| &task.announcement)
}

/// The promise to park that [`setpark`] returns. Dropping it takes the promise back.
///
/// Its waits never return spuriously, and they agree with [`unpark`]: they report an unpark
/// exactly when that returned true.
#[must_use = "dropping the announcement cancels it"]
pub struct Announcement(PhantomData<*const ()>);

impl Announcement {
    /// Blocks until the thread is unparked, which may have happened already.
    #[inline]
    #[track_caller]
    pub fn park(self) {
        while !wait_until(|| NEVER) {}
        self.end();
    }

    /// Blocks until the thread is unparked (true) or `timeout` has passed.
    #[track_caller]
    pub fn park_timeout(self, timeout: Duration) -> bool {
        wait_until(|| deadline_after(timeout));
        let was_unparked = withdraw();
        self.end();
        was_unparked
    }

    /// Takes the announcement back, and says whether an unpark had already arrived.
    #[inline]
    #[track_caller]
    pub fn cancel(self) -> bool {
        step_at(&CANCEL, 0, Some(Location::caller()));
        let was_unparked = withdraw();
        self.end();
        was_unparked
    }

    #[inline]
    fn end(self) {
        std::mem::forget(self);
        Local::get().has_prepared_park.store(false, Ordering::Relaxed);
    }
}

#[inline]
#[track_caller]
fn wait_until(deadline: impl FnOnce() -> Nanos) -> bool {
    step_at(&PARK, 0, Some(Location::caller()));
    let wait = || with_own_task(|task| block(&task.announcement, deadline()));
    with_wait_reason(&UNPARK, 0, None, Some(Location::caller()), wait)
}

#[inline]
fn withdraw() -> bool {
    with_own_task(|task| task.announcement.withdraw())
}

impl Drop for Announcement {
    fn drop(&mut self) {
        withdraw();
        Local::get().has_prepared_park.store(false, Ordering::Relaxed);
    }
}

impl fmt::Debug for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Announcement").finish_non_exhaustive()
    }
}
