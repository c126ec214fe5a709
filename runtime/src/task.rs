//! The record that stands for a thread, green or not.
//!
//! A task is counted, and shares one allocation with the closure and result of its thread. It is
//! never freed with preemption off: the scheduler's own count stays in the thread's slot until a
//! later `spawn` takes that slot.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering, fence};

use crate::label::Site;
use crate::parker::Parker;
use crate::priority::{AtomicPriority, Priority};

#[repr(C)]
pub(crate) struct Task {
    #[cfg(green)]
    pub(crate) green: crate::control::Control,
    own_priority: AtomicPriority,
    /// Lent by the waiters of a lock that the thread holds; the lowest level stands for none.
    lent_priority: AtomicPriority,
    /// For `thread::park`. Closed means that the token is there.
    pub(crate) token: Parker,
    /// For `setpark`.
    pub(crate) announcement: Parker,
    /// Closed once the thread has ended, and by nothing else. `joiner` waits on it.
    pub(crate) ended: Parker,
    pub(crate) joiner: AtomicPtr<Task>,
    references: AtomicUsize,
    /// Zero until somebody asks, so that `spawn` shares no counter between workers.
    id: AtomicU64,
    name: Option<Box<str>>,
    pub(crate) spawned_at: Option<Site>,
    /// The address of the scope that still waits for the thread, or zero.
    pub(crate) scope: AtomicUsize,
    /// In an exploration, the boxed link that the thread picks up when it begins.
    #[cfg(green)]
    pub(crate) director: AtomicPtr<crate::director::Link>,
    layout: Layout,
}

/// What is known of a thread before it exists.
#[derive(Default)]
pub(crate) struct Birth {
    pub(crate) name: Option<Box<str>>,
    pub(crate) priority: Priority,
    pub(crate) spawned_at: Option<Site>,
    pub(crate) scope: usize,
}

impl Task {
    pub(crate) fn id(&self) -> u64 {
        static LAST: AtomicU64 = AtomicU64::new(0);
        if self.id.load(Ordering::Relaxed) == 0 {
            let fresh = LAST.fetch_add(1, Ordering::Relaxed) + 1;
            // Whoever loses this race uses the winner's id.
            let _ = self.id.compare_exchange(0, fresh, Ordering::Relaxed, Ordering::Relaxed);
        }
        self.id.load(Ordering::Relaxed)
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Whether a green thread has run all its code, the destructors of its thread-locals included.
    #[cfg(green)]
    pub(crate) fn has_ended(&self) -> bool {
        self.ended.is_closed()
    }

    pub(crate) fn own_priority(&self) -> &AtomicPriority {
        &self.own_priority
    }

    pub(crate) fn lent_priority(&self) -> &AtomicPriority {
        &self.lent_priority
    }

    /// The priority that the thread is scheduled at.
    #[inline]
    pub(crate) fn priority(&self) -> Priority {
        if self.has_normal_priority() {
            Priority::Normal
        } else {
            self.own_priority.get().max(self.lent_priority.get())
        }
    }

    #[inline]
    pub(crate) fn has_normal_priority(&self) -> bool {
        self.own_priority.level().max(self.lent_priority.level()) == Priority::Normal as u8
    }
}

#[repr(C)]
struct Allocation<P> {
    task: Task,
    payload: P,
}

/// A counted reference to a [`Task`].
pub(crate) struct TaskRef(NonNull<Task>);

// SAFETY: a task is shared through atomics, except for its control block, which only the owner of
// the thread's stack touches. The payload is reached only through `TaskRef::payload`.
unsafe impl Send for TaskRef {}
// SAFETY: as above.
unsafe impl Sync for TaskRef {}

impl TaskRef {
    /// Allocates a task with `N` references, and `payload` behind it, which is never dropped.
    #[inline]
    pub(crate) fn new<P, const N: usize>(birth: Birth, payload: P) -> [TaskRef; N] {
        let Birth { name, priority, spawned_at, scope } = birth;
        let task = Task {
            #[cfg(green)]
            green: crate::control::Control::new(),
            own_priority: AtomicPriority::new(priority),
            lent_priority: AtomicPriority::new(Priority::Lowest),
            token: Parker::opened(),
            announcement: Parker::closed(),
            ended: Parker::opened(),
            joiner: AtomicPtr::new(ptr::null_mut()),
            references: AtomicUsize::new(N),
            id: AtomicU64::new(0),
            name,
            spawned_at,
            scope: AtomicUsize::new(scope),
            #[cfg(green)]
            director: AtomicPtr::new(ptr::null_mut()),
            layout: Layout::new::<Allocation<P>>(),
        };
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
        // SAFETY: as the caller promised.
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
