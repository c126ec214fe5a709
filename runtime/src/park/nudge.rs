//! A wait whose waker knows where to find it, and so needs no table.

use std::ptr::{self, NonNull};
use std::time::Duration;

use super::block::{block, unblock};
use crate::local::{Local, NoPreempt};
use crate::parker::Parker;
use crate::sys::{NEVER, deadline_after};
use crate::task::Task;

/// What one thread waits on until another gives it. It is neither `Send` nor `Sync`, so only the
/// thread that made it can wait.
pub struct Nudge {
    parker: Parker,
    waiter: *mut Task,
}

impl Nudge {
    /// One that has not been given, for the calling thread to wait on.
    #[inline]
    pub fn awaited() -> Nudge {
        let waiter: *mut Task = Local::get().task().map_or(ptr::null_mut(), NonNull::as_ptr);
        Nudge { parker: Parker::opened(), waiter }
    }

    /// Once this is true, the giver has finished with it.
    #[inline]
    pub fn is_given(&self) -> bool {
        self.parker.is_closed()
    }

    /// Makes it ready to be given again.
    #[inline]
    pub fn rearm(&self) {
        if self.is_given() {
            self.parker.open();
        }
    }

    /// Waits until it is given.
    #[inline]
    pub fn wait(&self) {
        while !block(&self.parker, NEVER) {}
    }

    /// Waits until it is given (true), or for about `timeout`.
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        block(&self.parker, deadline_after(timeout))
    }

    /// Ends the wait. The waiter may free the nudge at once, hence the pointer.
    ///
    /// # Safety
    /// `nudge` must stay alive and in place until it is given.
    #[inline]
    pub unsafe fn give(nudge: *const Nudge) {
        // SAFETY: as the caller promised. It names the only thread that can be parked on it.
        unsafe {
            let waiter: *mut Task = (*nudge).waiter;
            unblock(NonNull::from(&(*nudge).parker), || waiter, &NoPreempt::new());
        }
    }
}
