//! The runtime's own thread-local state, and the guards that hold preemption off.
//!
//! Every thread, green or not, has one `Local`. While it runs, only that thread and the signal
//! handlers that interrupt it write to it, so its atomics need only compiler fences.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, compiler_fence};

use super::os_identity::OsIdentity;
use super::step::HookRef;
use super::task_ref::TaskRef;
use super::wait_reason::WaitReason;
use super::{SpawnOptions, Task};
use crate::sync::PreemptionOff;
use crate::sys;

/// How many guards of one kind a thread holds.
struct Depth(AtomicU32);

impl Depth {
    #[inline]
    fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline]
    fn raise(&self) {
        self.0.store(self.get() + 1, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline]
    fn lower(&self) {
        compiler_fence(SeqCst);
        self.0.store(self.get() - 1, Relaxed);
        compiler_fence(SeqCst);
    }
}

pub(crate) struct Local {
    /// Counts [`NoPreempt`] guards.
    in_runtime: Depth,
    /// Counts guards that keep the thread on its OS thread, as in a signal handler.
    pins: Depth,
    /// Counts calls of `thread::without_preemption`.
    hints: Depth,
    /// Whether a guard from `setpark` is outstanding.
    pub(crate) has_prepared_park: AtomicBool,
    /// Whether the green thread is parked with a deadline.
    #[cfg(green)]
    pub(crate) has_timer: AtomicBool,
    /// Whether the green thread's last preemption by a signal found it computing inside libc.
    #[cfg(green)]
    pub(crate) may_hold_libc_lock: AtomicBool,
    /// Null, or a `fn()` that the thread calls when it next leaves the runtime.
    pending: AtomicPtr<()>,
    /// The thread's record. An OS thread gets one when it first needs it.
    task: AtomicPtr<Task>,
    /// The worker under this thread, if any. Only the scheduler, a layer above, knows its type.
    #[cfg(green)]
    worker: AtomicPtr<()>,
    /// The innermost reason for which the thread waits, and how many it has given.
    pub(super) wait_reason: AtomicPtr<WaitReason>,
    pub(super) waits_begun: AtomicU32,
    /// Null outside an exploration.
    pub(super) hook: AtomicPtr<HookRef>,
    stays_on_its_thread: PhantomData<*const ()>,
}

thread_local! {
    static LOCAL: Local = const {
        Local {
            in_runtime: Depth(AtomicU32::new(0)),
            pins: Depth(AtomicU32::new(0)),
            hints: Depth(AtomicU32::new(0)),
            has_prepared_park: AtomicBool::new(false),
            #[cfg(green)]
            has_timer: AtomicBool::new(false),
            #[cfg(green)]
            may_hold_libc_lock: AtomicBool::new(false),
            pending: AtomicPtr::new(ptr::null_mut()),
            task: AtomicPtr::new(ptr::null_mut()),
            #[cfg(green)]
            worker: AtomicPtr::new(ptr::null_mut()),
            wait_reason: AtomicPtr::new(ptr::null_mut()),
            waits_begun: AtomicU32::new(0),
            hook: AtomicPtr::new(ptr::null_mut()),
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

    /// Tells the thread from every other that is alive. Never zero.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[inline]
    pub(crate) fn task(&self) -> Option<NonNull<Task>> {
        NonNull::new(self.task.load(Relaxed))
    }

    /// Calls `use_it` with the thread's task, if it has one. Never allocates.
    #[inline]
    pub(crate) fn with_task<R>(&self, use_it: impl FnOnce(&Task) -> R) -> Option<R> {
        // SAFETY: a thread keeps its own task alive until its last destructor.
        self.task().map(|task| use_it(unsafe { task.as_ref() }))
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

    /// Runs `f` under the user's hint not to be preempted.
    #[inline]
    pub(crate) fn with_hint<T>(&'static self, f: impl FnOnce() -> T) -> T {
        struct Hint(&'static Local);
        impl Drop for Hint {
            #[inline]
            fn drop(&mut self) {
                self.0.hints.lower();
                self.0.run_pending();
            }
        }
        self.hints.raise();
        let _hint = Hint(self);
        f()
    }

    /// Has the thread call `function` when it is next outside the runtime.
    pub(crate) fn set_pending(&self, function: fn()) {
        self.pending.store(function as *mut (), Relaxed);
    }

    #[inline]
    pub(crate) fn clear_pending(&self) {
        self.pending.store(ptr::null_mut(), Relaxed);
    }

    #[inline]
    pub(crate) fn run_pending(&self) {
        if !self.pending.load(Relaxed).is_null() {
            self.run_pending_slowly();
        }
    }

    #[cold]
    fn run_pending_slowly(&self) {
        let function = self.pending.load(Relaxed);
        if !self.is_in_runtime() && !function.is_null() {
            self.clear_pending();
            compiler_fence(SeqCst);
            // SAFETY: only `set_pending` stores anything but null, and it stores a `fn()`.
            unsafe { std::mem::transmute::<*mut (), fn()>(function)() }
        }
    }
}

#[cfg(green)]
impl Local {
    /// The address of the `Local` of the thread whose thread pointer is `theirs`.
    #[inline]
    pub(crate) fn address_under(&self, theirs: usize) -> usize {
        // The executable's thread-locals lie at the same offset in every thread block.
        self.address().wrapping_sub(crate::arch::thread_pointer()).wrapping_add(theirs)
    }

    /// Whether the user has asked for the thread not to be preempted.
    #[inline]
    pub(crate) fn has_hint(&self) -> bool {
        self.hints.get() != 0
    }

    #[inline]
    pub(crate) fn is_pinned(&self) -> bool {
        self.pins.get() != 0
    }

    /// Pins the thread, and returns what undoes that and every later pin.
    pub(crate) fn pin_until_restored(&self) -> u32 {
        self.pins.raise();
        self.pins.get() - 1
    }

    pub(crate) fn restore_pins(&self, pins: u32) {
        compiler_fence(SeqCst);
        self.pins.0.store(pins, Relaxed);
    }

    #[inline]
    pub(crate) fn worker(&self) -> *const () {
        self.worker.load(Relaxed)
    }

    /// # Safety
    /// `worker` must be null, or the scheduler's record of the OS thread that this thread runs on
    /// from now until the next such call.
    #[inline]
    pub(crate) unsafe fn set_worker(&self, worker: *const ()) {
        self.worker.store(worker.cast_mut(), Relaxed);
    }

    /// Readies the `Local` of a green thread, which begins inside the runtime.
    ///
    /// # Safety
    /// The thread must not have begun, and `task` must be its own.
    #[inline]
    pub(crate) unsafe fn begin(&self, task: NonNull<Task>) {
        self.task.store(task.as_ptr(), Relaxed);
        self.in_runtime.raise();
    }
}

/// The calling thread's task. An OS thread that has none gets one, which allocates.
#[inline]
pub(crate) fn own_task() -> NonNull<Task> {
    Local::get().task().unwrap_or_else(make_os_thread_task)
}

#[inline]
pub(crate) fn with_own_task<R>(use_it: impl FnOnce(&Task) -> R) -> R {
    // SAFETY: a thread keeps its own task alive until its last destructor.
    use_it(unsafe { own_task().as_ref() })
}

/// The task of a green thread; `None` for an OS thread.
///
/// # Safety
/// `thread` must not have ended, or be joinable still. Its block keeps the task alive.
#[cfg(green)]
pub(crate) unsafe fn task_of(thread: libc::pthread_t) -> Option<NonNull<Task>> {
    // SAFETY: that is the thread's `Local`, whose task is set before its `pthread_t` is known.
    unsafe {
        (*(crate::tls::in_green_thread(thread, Local::get().address())? as *const Local)).task()
    }
}

#[cold]
fn make_os_thread_task() -> NonNull<Task> {
    let name = std::thread::current().name().map(Box::from);
    let [task] = TaskRef::new(
        SpawnOptions { name, id: Some(OsIdentity::own_id()), ..SpawnOptions::default() },
        (),
    );
    // A global allocator that uses our locks may have got there first.
    Local::get().task().unwrap_or_else(|| set_os_thread_task(task))
}

/// Makes `task` stand for the calling OS thread until that ends.
pub(crate) fn set_os_thread_task(task: TaskRef) -> NonNull<Task> {
    #[cfg(green)]
    assert!(Local::get().worker().is_null(), "a worker has no task of its own");
    let task = task.into_raw();
    Local::get().task.store(task.as_ptr(), Relaxed);
    sys::on_thread_exit(release_os_thread);
    task
}

pub(super) fn release_os_thread() {
    if let Some(task) = NonNull::new(Local::get().task.swap(ptr::null_mut(), Relaxed)) {
        // SAFETY: this is the count that `set_os_thread_task` gave up.
        drop(unsafe { TaskRef::from_raw(task) });
    }
    OsIdentity::release();
}

/// Marks the thread as in the runtime, where it is not preempted.
///
/// While one is held, never allocate, free, log, run user code or take a lock that user code can
/// hold: a preempted thread may hold the allocator's lock, and would then never run again.
pub(crate) struct NoPreempt(&'static Local, PreemptionOff);

impl NoPreempt {
    #[inline]
    pub(crate) fn new() -> NoPreempt {
        let local = Local::get();
        local.in_runtime.raise();
        // SAFETY: the count is raised until this guard is dropped.
        NoPreempt(local, unsafe { PreemptionOff::asserted() })
    }

    /// Whether another guard is held. Where none should be, a signal has interrupted the runtime.
    #[inline]
    pub(crate) fn is_nested(&self) -> bool {
        self.0.in_runtime.get() > 1
    }

    #[inline]
    pub(crate) fn local(&self) -> &'static Local {
        self.0
    }

    /// Takes over a guard that was made on this thread's behalf and forgotten.
    ///
    /// # Safety
    /// There must be such a guard, and it must be taken over only once.
    #[cfg(green)]
    #[inline]
    pub(crate) unsafe fn adopt() -> NoPreempt {
        debug_assert!(Local::get().is_in_runtime());
        // SAFETY: the forgotten guard has raised the count.
        NoPreempt(Local::get(), unsafe { PreemptionOff::asserted() })
    }
}

impl Deref for NoPreempt {
    type Target = PreemptionOff;

    #[inline]
    fn deref(&self) -> &PreemptionOff {
        &self.1
    }
}

impl Drop for NoPreempt {
    #[inline]
    fn drop(&mut self) {
        self.0.in_runtime.lower();
        self.0.run_pending();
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
        // Nothing pending is run here: at the end of a signal handler it is too early to switch.
        self.0.pins.lower();
    }
}
