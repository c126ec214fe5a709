//! Counted references to tasks, and the allocation that a task shares with its thread's closure.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{Ordering, fence};

use super::{SpawnOptions, Task};

#[repr(C)]
struct Allocation<P> {
    task: Task,
    payload: P,
}

/// A counted reference to a [`Task`].
pub(crate) struct TaskRef(NonNull<Task>);

// SAFETY: a task is shared through atomics, except for its saved registers and its links, which
// only unsafe code touches, on behalf of the owner of the thread's stack.
// The payload is reached only through `TaskRef::payload`.
unsafe impl Send for TaskRef {}
// SAFETY: a shared reference gives the same access as an owned one.
unsafe impl Sync for TaskRef {}

impl TaskRef {
    /// Allocates a task with `N` references, and `payload` behind it, which is never dropped.
    #[inline]
    pub(crate) fn new<P, const N: usize>(options: SpawnOptions, payload: P) -> [TaskRef; N] {
        let task = Task::new(options, N, Layout::new::<Allocation<P>>());
        let whole = Box::leak(Box::new(Allocation { task, payload }));
        let task: NonNull<Task> = NonNull::from(whole).cast();
        std::array::from_fn(|_| TaskRef(task))
    }

    /// The payload of `task`.
    ///
    /// # Safety
    /// `task` must be alive, and made with a `P`.
    #[inline]
    pub(crate) unsafe fn payload<P>(task: NonNull<Task>) -> NonNull<P> {
        // SAFETY: the offset lies within the allocation.
        unsafe { task.byte_add(std::mem::offset_of!(Allocation<P>, payload)).cast() }
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> NonNull<Task> {
        self.0
    }

    /// Gives up the reference without counting it down.
    pub(crate) fn into_raw(self) -> NonNull<Task> {
        std::mem::ManuallyDrop::new(self).0
    }

    /// # Safety
    /// `task` must come from [`TaskRef::into_raw`], and be taken back only once.
    pub(crate) unsafe fn from_raw(task: NonNull<Task>) -> TaskRef {
        TaskRef(task)
    }

    /// # Safety
    /// `task` must come from [`TaskRef::as_ptr`] or [`TaskRef::into_raw`], and be alive.
    #[inline]
    pub(crate) unsafe fn share(task: NonNull<Task>) -> TaskRef {
        // SAFETY: the task is alive.
        let before = unsafe { task.as_ref() }.references.fetch_add(1, Ordering::Relaxed);
        if before > isize::MAX as usize {
            std::process::abort();
        }
        TaskRef(task)
    }
}

impl Deref for TaskRef {
    type Target = Task;

    #[inline]
    fn deref(&self) -> &Task {
        // SAFETY: our count keeps it alive.
        unsafe { self.0.as_ref() }
    }
}

impl Clone for TaskRef {
    #[inline]
    fn clone(&self) -> TaskRef {
        // SAFETY: our count keeps it alive.
        unsafe { TaskRef::share(self.0) }
    }
}

impl Drop for TaskRef {
    #[inline]
    fn drop(&mut self) {
        // The sole owner needs no locked instruction: nobody is left to share the task.
        if self.references.load(Ordering::Relaxed) == 1
            || self.references.fetch_sub(1, Ordering::Release) == 1
        {
            fence(Ordering::Acquire);
            let layout = self.layout;
            // SAFETY: that was the last reference, and `new` allocated with this layout.
            unsafe {
                self.0.drop_in_place();
                alloc::dealloc(self.0.as_ptr().cast(), layout);
            }
        }
    }
}
