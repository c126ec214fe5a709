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
pub struct Event {
    parker: Parker,
    waiter: std::sync::atomic::AtomicPtr<Task>,
}

impl Event {
    /// One that has not been given, for the calling thread to wait on.
    #[inline]
    #[allow(clippy::new_without_default)]
    pub fn new() -> Event {
        let waiter: *mut Task = Local::get().task().map_or(ptr::null_mut(), NonNull::as_ptr);
        Event { parker: Parker::opened(), waiter: waiter.into() }
    }

    /// Once this is true, the giver has finished with it.
    #[inline]
    pub fn is_notified(&self) -> bool {
        self.parker.is_closed()
    }

    /// Makes it ready to be given again.
    #[inline]
    pub fn reset(&self) {
        if self.is_notified() {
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

    /// Ends the wait.
    #[inline]
    pub fn notify(&self) {
        let waiter = self.waiter.load(std::sync::atomic::Ordering::Relaxed);
        // SAFETY: it names the only thread that waits on it.
        unsafe { unblock(NonNull::from(&self.parker), || waiter, &NoPreempt::new()) };
    }
}
