//! The state of a one-shot wake-up, which decides who resumes a parked thread.
//!
//! ```text
//!               commit                            expire
//!   WAITING ───────────► a task, or OS_ASLEEP ───────────► EXPIRED
//!    ▲   │                      │                             │
//!  reset └──────────────────────┴─────────────────────────────┴─► NOTIFIED    by notify
//! ```
//!
//! A green thread commits by storing its task, and only once it has left its stack. Whoever takes
//! the task out of the word must resume it, so it is resumed exactly once.

use std::ptr::{self, NonNull};

use crate::sync::atomic::Ordering::{AcqRel, Acquire};
use crate::sync::atomic::{AtomicPtr, const_fn};

/// No wait is under way, or the last one has been woken.
const NOTIFIED: usize = 0;
/// The thread means to wait, but still runs.
const WAITING: usize = 1;
/// The wait has ended early, but the thread has not noticed yet.
const EXPIRED: usize = 2;
/// An OS thread sleeps in the kernel, on this word. No task's address ends in these bits.
pub(crate) const OS_ASLEEP: u32 = 3;

/// Whom a notification found.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Waiter<T> {
    /// The event had been notified already.
    Nobody,
    /// A thread that runs, or is about to, and will see the notification by itself.
    Running,
    /// A parked green thread, which the caller must resume.
    Green(T),
    /// A sleeping OS thread, which the caller must wake.
    Os,
}

/// `T` is the task, whose alignment must leave room for the other states.
pub(crate) struct EventState<T>(AtomicPtr<T>);

impl<T> EventState<T> {
    const_fn! {
        pub(crate) fn new(is_notified: bool) -> Self {
            const { assert!(align_of::<T>() > OS_ASLEEP as usize) };
            Self(AtomicPtr::new(ptr::without_provenance_mut(if is_notified { NOTIFIED } else { WAITING })))
        }
    }

    pub(crate) fn word(&self) -> &AtomicPtr<T> {
        &self.0
    }

    #[inline]
    pub(crate) fn is_notified(&self) -> bool {
        self.0.load(Acquire).addr() == NOTIFIED
    }

    /// Consumes a notification, if there is one, and says whether there was.
    #[inline]
    pub(crate) fn reset(&self) -> bool {
        self.is_notified()
            && self.0.swap(ptr::without_provenance_mut(WAITING), AcqRel).addr() == NOTIFIED
    }

    /// Ends the wait: a wake-up if another thread calls it, a withdrawal if the waiter does.
    #[inline]
    pub(crate) fn notify(&self) -> Waiter<NonNull<T>> {
        Self::waiter(self.0.swap(ptr::without_provenance_mut(NOTIFIED), AcqRel))
    }

    /// Records that the green thread has left its stack. If that is too late, the caller resumes it.
    #[cfg(green)]
    #[inline]
    pub(crate) fn commit_green(&self, task: NonNull<T>) -> bool {
        self.commit(task.as_ptr())
    }

    /// Records that the OS thread is about to sleep, unless it has been notified.
    pub(crate) fn commit_os(&self) -> bool {
        self.commit(ptr::without_provenance_mut(OS_ASLEEP as usize))
    }

    /// Ends the wait without a notification, because the deadline has passed or the thread is cancelled.
    pub(crate) fn expire(&self) -> Waiter<NonNull<T>> {
        Self::waiter(self.replace_unless_notified(EXPIRED))
    }

    /// Whether it is notified or has expired.
    pub(crate) fn is_over(&self) -> bool {
        [NOTIFIED, EXPIRED].contains(&self.0.load(Acquire).addr())
    }

    /// For a waiter that runs again: true if it was notified. If not, it may wait once more.
    #[inline]
    pub(crate) fn finish_wait(&self) -> bool {
        let previous = self.replace_unless_notified(WAITING).addr();
        assert!(previous <= OS_ASLEEP as usize, "two threads wait on one event");
        previous == NOTIFIED
    }

    #[inline]
    fn commit(&self, state: *mut T) -> bool {
        self.0
            .compare_exchange(ptr::without_provenance_mut(WAITING), state, AcqRel, Acquire)
            .is_ok()
    }

    #[inline]
    fn replace_unless_notified(&self, new: usize) -> *mut T {
        let replace =
            |state: *mut T| (state.addr() != NOTIFIED).then_some(ptr::without_provenance_mut(new));
        self.0.fetch_update(AcqRel, Acquire, replace).unwrap_or_else(|state| state)
    }

    #[inline]
    fn waiter(state: *mut T) -> Waiter<NonNull<T>> {
        match NonNull::new(state) {
            None => Waiter::Nobody,
            Some(_) if [WAITING, EXPIRED].contains(&state.addr()) => Waiter::Running,
            Some(_) if state.addr() == OS_ASLEEP as usize => Waiter::Os,
            Some(task) => Waiter::Green(task),
        }
    }
}
