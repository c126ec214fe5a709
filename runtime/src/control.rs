//! The scheduler's part of a green thread's [`Task`], and the state that says who owns its stack.
//!
//! ```text
//!  UNBORN ──► READY ◄──────────────┐
//!              │ ▲ yield,          │ wake, time-out
//!       switch ▼ │ preemption      │
//!             RUNNING ─────────► PARKED
//!                └─────────────► FINISHED
//! ```
//!
//! | State | The stack and the cells of [`Control`] belong to |
//! |---|---|
//! | ready | the holder of the thread's one [`Runnable`], which may be a queue |
//! | running | the thread itself, until the next context on its worker has arrived |
//! | parked | whoever takes the thread's parker out of its committed state |
//! | finished | the pool |

use std::cell::Cell;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, Ordering};

use crate::context::Context;
use crate::list::{Linked, Links, List};
use crate::slot::Slot;
use crate::task::Task;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Unborn,
    Ready,
    Running,
    Parked,
    Finished,
}

pub(crate) struct Control {
    pub(crate) context: Context,
    links: Links<Task>,
    /// The linked queue that holds the thread, if any. Changed under that queue's lock.
    pub(crate) queue: AtomicPtr<()>,
    /// For a thread yet to start, how many threads its worker's ring had taken in before it.
    pub(crate) place: Cell<usize>,
    /// Null for an OS thread. Valid until the thread has finished.
    pub(crate) scheduler: AtomicPtr<()>,
    pub(crate) slot: Cell<Option<&'static Slot>>,
    state: AtomicU8,
    /// Set while an inspector reads the thread's stack.
    pub(crate) held: AtomicBool,
}

impl Control {
    #[inline]
    pub(crate) fn new() -> Control {
        Control {
            context: Context::empty(),
            links: Links::new(),
            queue: AtomicPtr::new(ptr::null_mut()),
            place: Cell::new(0),
            scheduler: AtomicPtr::new(ptr::null_mut()),
            slot: Cell::new(None),
            state: AtomicU8::new(State::Unborn as u8),
            held: AtomicBool::new(false),
        }
    }

    pub(crate) fn state(&self) -> State {
        use State::{Finished, Parked, Ready, Running, Unborn};
        [Unborn, Ready, Running, Parked, Finished][usize::from(self.state.load(Ordering::Acquire))]
    }

    pub(crate) fn is(&self, state: State) -> bool {
        self.state() == state
    }

    #[inline]
    pub(crate) fn change(&self, from: State, to: State) {
        debug_assert!(self.is(from), "a thread that is not {from:?} cannot become {to:?}");
        self.state.store(to as u8, Ordering::Release);
    }

    #[inline]
    pub(crate) fn slot(&self) -> &'static Slot {
        self.slot.get().expect("a green thread has a slot")
    }
}

impl Linked for Task {
    #[inline]
    fn links(&self) -> &Links<Task> {
        &self.green.links
    }
}

/// The sole right to run a ready thread. Dropping it would lose the thread.
#[must_use]
pub(crate) struct Runnable(NonNull<Task>);

impl Runnable {
    /// Makes a thread ready.
    ///
    /// # Safety
    /// The caller must own the stack of `task`, which is in the state `from` and not in use.
    #[inline]
    pub(crate) unsafe fn new(task: NonNull<Task>, from: State) -> Runnable {
        let runnable = Runnable(task);
        runnable.green.change(from, State::Ready);
        runnable
    }

    #[inline]
    pub(crate) fn into_raw(self) -> NonNull<Task> {
        self.0
    }

    /// # Safety
    /// `task` must come from [`Runnable::into_raw`], and be taken back only once.
    #[inline]
    pub(crate) unsafe fn from_raw(task: NonNull<Task>) -> Runnable {
        Runnable(task)
    }
}

impl Deref for Runnable {
    type Target = Task;

    #[inline]
    fn deref(&self) -> &Task {
        // SAFETY: the slot of an unfinished thread keeps its task alive.
        unsafe { self.0.as_ref() }
    }
}

/// Ready threads on their way from one place to another, in order.
#[must_use]
pub(crate) struct Batch(List<Task>);

impl Batch {
    pub(crate) const fn new() -> Batch {
        Batch(List::new())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn tasks(&self) -> impl Iterator<Item = &Task> {
        // SAFETY: the batch holds the `Runnable` of each.
        self.0.iter().map(|task| unsafe { task.as_ref() })
    }

    #[inline]
    pub(crate) fn push(&mut self, thread: Runnable) {
        // SAFETY: we hold the `Runnable`, so the task is alive and in no list.
        unsafe { self.0.push_back(thread.0) }
    }
}

impl Iterator for Batch {
    type Item = Runnable;

    #[inline]
    fn next(&mut self) -> Option<Runnable> {
        self.0.pop_front().map(Runnable)
    }
}
