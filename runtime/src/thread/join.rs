//! The handle through which a thread is joined.

use std::fmt;
use std::panic::Location;
use std::ptr::NonNull;

use super::Result;
use super::packet::JoinCell;
use crate::handle::Thread;
use crate::park;
use crate::sys::{NEVER, process};
use crate::task::Local;
use crate::task::step::{StepKind, step};

/// The right to wait for a thread and take its result. Dropping it detaches the thread.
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
        static ASK: StepKind = StepKind::read_only("asks after", "");
        step(&ASK, self.thread.0.as_ptr().as_ptr());
        // SAFETY: the cell lies in the task's allocation, which `self.thread` keeps alive.
        self.join_cell.is_some_and(|join_cell| unsafe { join_cell.as_ref() }.has_result())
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
        static JOIN: StepKind = StepKind::read_only("joins", "").or("waits to join");
        step(&JOIN, self.thread.0.as_ptr().as_ptr());
        if !self.thread.0.ended.is_notified() {
            wait_for_end(&self.thread);
        }
        if let Some(os_thread) = self.os_thread.take() {
            os_thread.join()?;
        }
        let join_cell = self.join_cell.take().expect("only `join` takes the join cell");
        // SAFETY: the thread has ended, and `drop` will now leave the join cell alone.
        unsafe { join_cell.as_ref().take_result() }
    }
}

#[track_caller]
fn wait_for_end(thread: &Thread) {
    let own = Local::get().task();
    assert!(own != Some(thread.0.as_ptr()), "a thread cannot join itself");
    assert!(!thread.0.stayed_in_parent(), "{}", process::forked_error());
    park::wait_for_end(&thread.0, NEVER, Some(Location::caller()));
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
