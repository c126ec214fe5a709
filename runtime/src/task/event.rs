//! The runtime's one-shot wake-up. Every wait, of a green thread or of an OS thread, is on one.
//!
//! This file has the steps that need no scheduler. `scheduler::notify` also resumes a green waiter,
//! and `park::block` waits in whichever way suits the caller. Each kind of wait has an event of its
//! own, which is why one kind never consumes the wake-up of another.

use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;

use super::Task;
use crate::sync::event_state::{EventState, OS_ASLEEP, Source, Waiter};
use crate::sys::{self, NEVER, Nanos};

#[cfg(green)]
use super::state::{Runnable, State};

/// What one thread at a time waits on, until another notifies it.
pub struct Event(EventState<Task>);

impl Default for Event {
    #[inline]
    fn default() -> Event {
        Event::new()
    }
}

impl Event {
    /// An event that has not been notified.
    #[inline]
    pub const fn new() -> Event {
        Event(EventState::new(false))
    }

    #[inline]
    pub(crate) const fn notified() -> Event {
        Event(EventState::new(true))
    }

    /// Once this is true, the notifier no longer touches the event.
    #[inline]
    pub fn is_notified(&self) -> bool {
        self.0.is_notified()
    }

    /// Makes the event ready to be notified again, and says whether it had been.
    #[inline]
    pub fn reset(&self) -> bool {
        self.0.reset()
    }

    /// Notifies the event, and wakes an OS thread that sleeps on it. Safe in a signal handler.
    #[inline]
    pub(crate) fn set(&self, source: Source) -> Waiter<ParkedThread> {
        // Once it is notified, a running waiter may free the event, so only its address is kept.
        Event::pass_on(ptr::from_ref(self.0.word()), self.0.notify(source))
    }

    /// Ends the wait as its deadline would.
    pub(crate) fn interrupt(&self) -> Waiter<ParkedThread> {
        Event::pass_on(ptr::from_ref(self.0.word()), self.0.expire())
    }

    /// Whether it has been notified or interrupted.
    pub(crate) fn is_over(&self) -> bool {
        self.0.is_over()
    }

    /// `waiter` must have just been taken out of `word`.
    #[inline]
    fn pass_on(
        word: *const AtomicPtr<Task>,
        waiter: Waiter<NonNull<Task>>,
    ) -> Waiter<ParkedThread> {
        match waiter {
            Waiter::Nobody => Waiter::Nobody,
            Waiter::Running => Waiter::Running,
            Waiter::Os => {
                sys::futex_wake(word);
                Waiter::Os
            }
            #[cfg(green)]
            // SAFETY: only `commit` stores a task, a parked one, and the swap gave it to us alone.
            Waiter::Green(task) => Waiter::Green(unsafe { Runnable::new(task, State::Parked) }),
            #[cfg(not(green))]
            Waiter::Green(_) => unreachable!("no thread is green"),
        }
    }

    /// For the waiter, which no longer means to wait. Returns whether it had been notified.
    #[inline]
    pub(crate) fn withdraw(&self) -> bool {
        matches!(self.set(Source::Outside), Waiter::Nobody)
    }

    /// For a waiter that runs again: true if it was notified. If not, it may wait once more.
    #[inline]
    pub(crate) fn finish_wait(&self) -> bool {
        self.0.finish_wait()
    }

    /// Blocks the OS thread until the event is notified (true) or `deadline` passes.
    pub(crate) fn sleep(&self, deadline: Nanos) -> bool {
        if self.0.commit_os() {
            while !self.is_over() && (deadline == NEVER || sys::now() < deadline) {
                sys::futex_wait(self.0.word(), OS_ASLEEP, deadline);
            }
        }
        self.0.finish_wait()
    }
}

#[cfg(green)]
type ParkedThread = Runnable;
#[cfg(not(green))]
type ParkedThread = std::convert::Infallible;

#[cfg(green)]
impl Event {
    /// [`Event::set`], for an event on which only OS threads sleep.
    pub(crate) fn wake_os_thread(&self) {
        assert!(
            !matches!(self.set(Source::Outside), Waiter::Green(_)),
            "a green thread parked on an OS thread's event"
        );
    }

    /// [`Event::sleep`], and then [`Event::reset`]: a notification is kept until it is consumed.
    pub(crate) fn sleep_and_reset(&self, deadline: Nanos) -> bool {
        self.sleep(deadline);
        self.reset()
    }

    /// Leaves a thread to whoever notifies the event. If that is too late, it is ready again at once.
    ///
    /// # Safety
    /// The caller must own the stack of `task`, which has just stopped running on it.
    #[inline]
    pub(crate) unsafe fn commit(&self, task: NonNull<Task>) -> Result<(), (Runnable, Source)> {
        // SAFETY: the task is alive and its stack is ours, until a commit succeeds.
        unsafe {
            task.as_ref().green.change(State::Running, State::Parked);
            self.0.commit_green(task).map_err(|source| (Runnable::new(task, State::Parked), source))
        }
    }

    /// Ends the wait without a notification, and returns the thread if it had parked.
    pub(crate) fn expire(&self) -> Option<Runnable> {
        match self.interrupt() {
            Waiter::Green(thread) => Some(thread),
            _ => None,
        }
    }
}
