//! The runtime's own thread-local state, and the guards that hold preemption off.
//!
//! Every thread, green or not, has one `Local`. Only that thread and the signal handlers that
//! interrupt it write to it, so its atomics are never contended and need only compiler fences.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, compiler_fence};

use crate::director::Link;
use crate::label::Label;
use crate::task::Task;

/// How many guards of one kind a thread holds.
pub(crate) struct Depth(AtomicU32);

impl Depth {
    #[inline]
    pub(crate) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(crate) fn raise(&self) {
        self.0.store(self.get() + 1, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline]
    pub(crate) fn lower(&self) {
        compiler_fence(SeqCst);
        self.0.store(self.get() - 1, Relaxed);
        compiler_fence(SeqCst);
    }
}

pub(crate) struct Local {
    /// Above zero while runtime code runs. See [`NoPreempt`].
    pub(crate) in_runtime: Depth,
    /// Above zero while the thread must stay on its OS thread, as in a signal handler.
    pub(crate) pins: Depth,
    /// Above zero while the user would rather not be preempted.
    pub(crate) hints: Depth,
    /// Whether a guard from `setpark` is outstanding.
    pub(crate) announced: AtomicBool,
    /// A `fn()` that a signal handler could not run, left for when the thread leaves the runtime.
    owed: AtomicPtr<()>,
    /// The thread's record. An OS thread gets one when it first needs it.
    pub(crate) task: AtomicPtr<Task>,
    /// The worker under this thread, if any. Only the scheduler knows its type.
    #[cfg(green)]
    pub(crate) worker: AtomicPtr<()>,
    /// The innermost label of what the thread waits for, and how many it has made.
    pub(crate) label: AtomicPtr<Label>,
    pub(crate) labels_made: AtomicU32,
    /// Whether the green thread is parked with a deadline.
    #[cfg(green)]
    pub(crate) has_timer: AtomicBool,
    /// Null outside an exploration.
    pub(crate) director: AtomicPtr<Link>,
    stays_on_its_thread: PhantomData<*const ()>,
}

thread_local! {
    static LOCAL: Local = const {
        Local {
            in_runtime: Depth(AtomicU32::new(0)),
            pins: Depth(AtomicU32::new(0)),
            hints: Depth(AtomicU32::new(0)),
            announced: AtomicBool::new(false),
            owed: AtomicPtr::new(ptr::null_mut()),
            task: AtomicPtr::new(ptr::null_mut()),
            #[cfg(green)]
            worker: AtomicPtr::new(ptr::null_mut()),
            label: AtomicPtr::new(ptr::null_mut()),
            labels_made: AtomicU32::new(0),
            #[cfg(green)]
            has_timer: AtomicBool::new(false),
            director: AtomicPtr::new(ptr::null_mut()),
            stays_on_its_thread: PhantomData,
        }
    };
}

impl Local {
    #[inline]
    pub(crate) fn get() -> &'static Local {
        // SAFETY: it has no destructor, so it lasts as long as its thread, and it is not `Sync`, so
        // the reference stays on that thread.
        unsafe { &*LOCAL.with(ptr::from_ref) }
    }

    #[inline]
    pub(crate) fn task(&self) -> Option<NonNull<Task>> {
        NonNull::new(self.task.load(Relaxed))
    }

    /// At the entry to the runtime, true only in a signal handler that has interrupted it.
    #[inline]
    pub(crate) fn is_in_runtime(&self) -> bool {
        self.in_runtime.get() != 0
    }

    /// False in the runtime, in a signal handler, and wherever else the thread is pinned.
    #[inline]
    pub(crate) fn may_switch(&self) -> bool {
        self.in_runtime.get() | self.pins.get() == 0
    }

    /// Leaves `debt` to run when the thread is next outside the runtime.
    pub(crate) fn owe(&self, debt: fn()) {
        self.owed.store(debt as *mut (), Relaxed);
    }

    #[inline]
    pub(crate) fn forgive(&self) {
        self.owed.store(ptr::null_mut(), Relaxed);
    }

    #[inline]
    pub(crate) fn settle(&self) {
        if !self.owed.load(Relaxed).is_null() {
            self.pay();
        }
    }

    #[cold]
    fn pay(&self) {
        let debt = self.owed.load(Relaxed);
        if !self.is_in_runtime() && !debt.is_null() {
            self.forgive();
            compiler_fence(SeqCst);
            // SAFETY: only `owe` stores anything but null, and it stores a `fn()`.
            unsafe { std::mem::transmute::<*mut (), fn()>(debt)() }
        }
    }
}

/// Proof that the thread is in the runtime, where it is not preempted.
///
/// While one is held, never allocate, free, log, run user code or take a lock that user code can
/// hold: a preempted thread may hold the allocator's lock, and would then never run again.
pub(crate) struct NoPreempt(&'static Local);

impl NoPreempt {
    #[inline]
    pub(crate) fn new() -> NoPreempt {
        let local = Local::get();
        local.in_runtime.raise();
        NoPreempt(local)
    }

    /// Takes charge of a level of `in_runtime` that was raised on this thread's behalf.
    #[cfg(green)]
    #[inline]
    pub(crate) fn adopt() -> NoPreempt {
        debug_assert!(Local::get().is_in_runtime());
        NoPreempt(Local::get())
    }

    /// Whether another guard is held. Where none should be, a signal has interrupted the runtime.
    #[cfg(green)]
    #[inline]
    pub(crate) fn is_nested(&self) -> bool {
        self.0.in_runtime.get() > 1
    }

    #[cfg(green)]
    #[inline]
    pub(crate) fn local(&self) -> &'static Local {
        self.0
    }
}

impl Drop for NoPreempt {
    #[inline]
    fn drop(&mut self) {
        self.0.in_runtime.lower();
        self.0.settle();
    }
}

/// Keeps a green thread on its worker: it is not preempted, and it blocks as an OS thread does.
#[cfg(green)]
pub(crate) struct Pinned(&'static Local);

#[cfg(green)]
impl Pinned {
    pub(crate) fn new() -> Pinned {
        let local = Local::get();
        local.pins.raise();
        Pinned(local)
    }
}

#[cfg(green)]
impl Drop for Pinned {
    fn drop(&mut self) {
        // No debt is settled here: at the end of a signal handler it is still too early to switch.
        self.0.pins.lower();
    }
}
