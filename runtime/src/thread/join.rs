//! The handle through which a thread is joined.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll};
use std::time::Duration;

use super::Result;
use super::packet::JoinCell;
use crate::handle::Thread;
use crate::park;
use crate::sys::{NEVER, Nanos, process};
use crate::task::Local;
use crate::task::step::{StepKind, deadline_after, step};

static ASK: StepKind = StepKind::read_only("asks after", "");
static JOIN: StepKind = StepKind::read_only("joins", "").or("waits to join");

const TAKEN: &str = "the thread's result has been awaited already";

/// The right to wait for a thread and take its result. Dropping it detaches the thread.
///
/// It can be awaited, on any executor. That gives the result as soon as the thread's closure has returned,
/// while the destructors of its thread-locals may still run.
///
/// ```
/// let sum = fescue::block_on(async { fescue::thread::spawn(|| 2 + 2).await });
/// assert_eq!(sum.unwrap(), 4);
/// ```
pub struct JoinHandle<T> {
    thread: Thread,
    /// Kept alive by `thread`. `None` once the result is taken.
    join_cell: Option<NonNull<JoinCell<T>>>,
    /// Only on the OS-thread back end.
    os_thread: Option<Box<std::thread::JoinHandle<()>>>,
}

// SAFETY: a handle is made only for a `T` that is `Send`, and a shared one cannot reach the `T`.
unsafe impl<T> Send for JoinHandle<T> {}
// SAFETY: no method that takes `&self` touches the `T`.
unsafe impl<T> Sync for JoinHandle<T> {}

impl<T> JoinHandle<T> {
    /// # Safety
    /// `join_cell` must lie in the allocation of `thread`, which has been started and has no handle.
    #[inline]
    pub(super) unsafe fn new(
        thread: Thread,
        join_cell: NonNull<JoinCell<T>>,
        os_thread: Option<std::thread::JoinHandle<()>>,
    ) -> JoinHandle<T> {
        JoinHandle { thread, join_cell: Some(join_cell), os_thread: os_thread.map(Box::new) }
    }

    /// The thread itself.
    #[must_use]
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// Whether the thread's closure has returned or panicked, so that `join` will not wait for long.
    #[must_use]
    #[track_caller]
    pub fn is_finished(&self) -> bool {
        step(&ASK, self.thread.0.as_ptr().as_ptr());
        // SAFETY: the cell lies in the task's allocation, which `self.thread` keeps alive.
        self.join_cell.is_none_or(|join_cell| unsafe { join_cell.as_ref() }.has_result())
    }

    /// Waits for the thread to end, the destructors of its thread-locals included.
    ///
    /// # Errors
    /// The payload, if the thread panicked or called [`exit`](super::exit).
    ///
    /// # Panics
    /// If a thread joins itself, or a forked child joins a green thread of its parent.
    #[inline]
    #[track_caller]
    pub fn join(mut self) -> Result<T> {
        step(&JOIN, self.thread.0.as_ptr().as_ptr());
        if !self.thread.0.ended.is_notified() {
            wait_for_end(&self.thread, NEVER);
        }
        self.join_ended()
    }

    /// Like [`join`](Self::join), but gives the handle back if the thread has not ended within `timeout`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::thread;
    ///
    /// let parked = thread::spawn(thread::park).join_timeout(Duration::from_millis(1)).unwrap_err();
    /// parked.thread().unpark();
    /// assert!(parked.join_timeout(Duration::MAX).is_ok());
    /// ```
    #[track_caller]
    pub fn join_timeout(
        mut self,
        timeout: Duration,
    ) -> std::result::Result<Result<T>, JoinHandle<T>> {
        step(&JOIN, self.thread.0.as_ptr().as_ptr());
        let has_ended = self.thread.0.ended.is_notified()
            || wait_for_end(&self.thread, deadline_after(timeout));
        if has_ended { Ok(self.join_ended()) } else { Err(self) }
    }

    #[inline]
    #[track_caller]
    fn join_ended(&mut self) -> Result<T> {
        if let Some(os_thread) = self.os_thread.take() {
            os_thread.join()?;
        }
        let join_cell = self.join_cell.take().expect(TAKEN);
        // SAFETY: the thread has ended, and `drop` will now leave the join cell alone.
        unsafe { join_cell.as_ref().take_result() }
    }
}

#[track_caller]
fn wait_for_end(thread: &Thread, deadline: Nanos) -> bool {
    let own = Local::get().task();
    assert!(own != Some(thread.0.as_ptr()), "a thread cannot join itself");
    assert!(!thread.0.stayed_in_parent(), "{}", process::forked_error());
    park::wait_for_end(&thread.0, deadline, Some(Location::caller()))
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T>;

    #[track_caller]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        step(&ASK, self.thread.0.as_ptr().as_ptr());
        // SAFETY: `self.thread` keeps the cell alive. Once the result is taken, `drop` leaves it alone.
        unsafe {
            let join_cell = self.join_cell.expect(TAKEN).as_ref();
            if !join_cell.has_result() && join_cell.wake_on_return(context.waker().clone()) {
                return Poll::Pending;
            }
            self.join_cell = None;
            Poll::Ready(join_cell.take_result())
        }
    }
}

impl<T> Drop for JoinHandle<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(join_cell) = self.join_cell {
            // SAFETY: `self.thread` keeps the cell alive, and the result was not taken.
            unsafe { join_cell.as_ref().detach() }
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").finish_non_exhaustive()
    }
}
