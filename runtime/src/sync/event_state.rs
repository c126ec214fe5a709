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
/// The same, by a [`Source::Peer`].
const NOTIFIED_BY_PEER: usize = 1;
/// The thread means to wait, but still runs.
const WAITING: usize = 2;
/// The wait has ended early, but the thread has not noticed yet.
const EXPIRED: usize = 3;
/// An OS thread sleeps in the kernel, on this word. No task's address ends in these bits.
pub(crate) const OS_ASLEEP: u32 = 4;

#[inline]
fn is_notified<T>(state: *mut T) -> bool {
    state.addr() <= NOTIFIED_BY_PEER
}

/// What has ended a wait. If the thread had not yet committed, that says where it should queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// A timer, a descriptor, an OS thread, a thread that one of those has just woken, or one whose
    /// priority is not the normal one.
    Outside,
    /// Any other green thread.
    #[cfg_attr(not(green), allow(dead_code))]
    Peer,
}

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
        is_notified(self.0.load(Acquire))
    }

    /// Consumes a notification, if there is one, and says whether there was.
    #[inline]
    pub(crate) fn reset(&self) -> bool {
        self.is_notified() && is_notified(self.0.swap(ptr::without_provenance_mut(WAITING), AcqRel))
    }

    /// Ends the wait: a wake-up if another thread calls it, a withdrawal if the waiter does.
    #[inline]
    pub(crate) fn notify(&self, source: Source) -> Waiter<NonNull<T>> {
        let state = if source == Source::Peer { NOTIFIED_BY_PEER } else { NOTIFIED };
        Self::waiter(self.0.swap(ptr::without_provenance_mut(state), AcqRel))
    }

    /// Records that the green thread has left its stack. If that is too late, the caller resumes it.
    #[cfg(green)]
    #[inline]
    pub(crate) fn commit_green(&self, task: NonNull<T>) -> Result<(), Source> {
        let source =
            |state: usize| if state == NOTIFIED_BY_PEER { Source::Peer } else { Source::Outside };
        self.commit(task.as_ptr()).map_err(source)
    }

    /// Records that the OS thread is about to sleep, unless it has been notified.
    pub(crate) fn commit_os(&self) -> bool {
        self.commit(ptr::without_provenance_mut(OS_ASLEEP as usize)).is_ok()
    }

    /// Ends the wait without a notification, because the deadline has passed or the thread is cancelled.
    pub(crate) fn expire(&self) -> Waiter<NonNull<T>> {
        Self::waiter(self.replace_unless_notified(EXPIRED))
    }

    /// Whether it is notified or has expired.
    pub(crate) fn is_over(&self) -> bool {
        [NOTIFIED, NOTIFIED_BY_PEER, EXPIRED].contains(&self.0.load(Acquire).addr())
    }

    /// For a waiter that runs again: true if it was notified. If not, it may wait once more.
    #[inline]
    pub(crate) fn finish_wait(&self) -> bool {
        let previous = self.replace_unless_notified(WAITING);
        assert!(previous.addr() <= OS_ASLEEP as usize, "two threads wait on one event");
        is_notified(previous)
    }

    /// Fails with the state that it has found.
    #[inline]
    fn commit(&self, state: *mut T) -> Result<(), usize> {
        self.0
            .compare_exchange(ptr::without_provenance_mut(WAITING), state, AcqRel, Acquire)
            .map(drop)
            .map_err(|found| found.addr())
    }

    #[inline]
    fn replace_unless_notified(&self, new: usize) -> *mut T {
        let replace =
            |state: *mut T| (!is_notified(state)).then_some(ptr::without_provenance_mut(new));
        self.0.fetch_update(AcqRel, Acquire, replace).unwrap_or_else(|state| state)
    }

    #[inline]
    fn waiter(state: *mut T) -> Waiter<NonNull<T>> {
        match NonNull::new(state) {
            Some(task) if state.addr() > OS_ASLEEP as usize => Waiter::Green(task),
            _ if is_notified(state) => Waiter::Nobody,
            _ if state.addr() == OS_ASLEEP as usize => Waiter::Os,
            _ => Waiter::Running,
        }
    }
}
