//! The scheduler's part of a green thread's [`Task`], and the state that says who owns its stack.
//!
//! ```text
//!     NEW ──► READY ◄──────────────┐
//!              │ ▲ yield,          │ wake, time-out
//!       switch ▼ │ preemption      │
//!             RUNNING ─────────► PARKED
//!                └─────────────► FINISHED
//! ```
//!
//! | State | The stack and the cells of [`Green`] belong to |
//! |---|---|
//! | ready | the holder of the thread's one [`Runnable`], which may be a queue |
//! | running | the thread itself, until the next context on its worker has finished the switch |
//! | parked | whoever takes the thread out of the event that it waits on |
//! | finished | the pool |

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize, Ordering};

use super::suspension::Suspension;
use super::thread_stack::{FreeStack, ThreadStack};
use crate::arch::Context;
use crate::sync::deferred::{DeferredCall, DeferredList};
use crate::sync::list::{Linked, Links, List};
use crate::sys::StdStart;
use crate::sys::process::Process;
use crate::task::Task;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    New,
    Ready,
    Running,
    Parked,
    Finished,
}

/// Who keeps a thread's stack from being reused.
#[derive(Clone, Copy)]
pub(crate) enum Claim {
    Thread = 1,
    /// Its `pthread_t`, which is an address on that stack, is yet to be joined or detached.
    Joiner = 2,
}

pub(crate) struct Green {
    context: Context,
    links: Links<Task>,
    /// The locked run queue that holds the thread, if any. Changed under that queue's lock.
    queue: AtomicPtr<()>,
    /// For a thread yet to begin, how many threads its worker's ring had taken in before it.
    pub(crate) sequence: AtomicUsize,
    /// Null for an OS thread. Only the scheduler, a layer above, knows the type of this and of `queue`.
    scheduler: AtomicPtr<()>,
    /// The process of that scheduler, or zero.
    process: AtomicU32,
    /// Dangles once the thread has finished.
    stack: Cell<Option<&'static ThreadStack>>,
    /// For how many nanoseconds the thread is expected to run once it is woken. Zero if unknown.
    pub(crate) burst: AtomicU32,
    /// Whether one of its runs as a woken thread has been timed.
    pub(crate) is_timed: AtomicBool,
    /// How many quanta it has been charged for, by preemptions, since it last parked.
    pub(crate) quanta: AtomicU8,
    /// Whether it has been through the global queue since it last ran, and must not lose that place.
    pub(crate) has_queued_globally: AtomicBool,
    /// Until it has run as a woken thread, how many spawns lie between it and one that was woken.
    pub(crate) generation: AtomicU8,
    state: AtomicU8,
    claims: AtomicU8,
    /// For a thread that begins through std.
    pub(crate) std_start: Cell<Option<StdStart>>,
    pub(crate) suspension: Suspension,
    /// Lets a signal handler leave the thread's resumption to somebody else.
    resume_later: std::cell::UnsafeCell<MaybeUninit<DeferredCall>>,
}

impl Green {
    pub(super) const CONTEXT: usize = std::mem::offset_of!(Green, context);
    pub(super) const STATE: usize = std::mem::offset_of!(Green, state);

    #[inline]
    pub(super) fn new() -> Green {
        Green {
            context: Context::empty(),
            links: Links::new(),
            queue: AtomicPtr::new(ptr::null_mut()),
            sequence: AtomicUsize::new(0),
            scheduler: AtomicPtr::new(ptr::null_mut()),
            process: AtomicU32::new(0),
            stack: Cell::new(None),
            burst: AtomicU32::new(0),
            is_timed: AtomicBool::new(false),
            quanta: AtomicU8::new(0),
            has_queued_globally: AtomicBool::new(false),
            generation: AtomicU8::new(0),
            state: AtomicU8::new(State::New as u8),
            claims: AtomicU8::new(Claim::Thread as u8),
            std_start: Cell::new(None),
            suspension: Suspension::new(),
            resume_later: MaybeUninit::uninit().into(),
        }
    }

    pub(crate) fn state(&self) -> State {
        use State::{Finished, New, Parked, Ready, Running};
        [New, Ready, Running, Parked, Finished][usize::from(self.state.load(Ordering::Acquire))]
    }

    pub(crate) fn is(&self, state: State) -> bool {
        self.state() == state
    }

    /// # Safety
    /// The caller must own the thread's stack, and `to` must be true of the thread from now on.
    #[inline]
    pub(crate) unsafe fn change(&self, from: State, to: State) {
        debug_assert!(self.is(from), "a thread that is not {from:?} cannot become {to:?}");
        self.state.store(to as u8, Ordering::Release);
    }

    /// For a thread that has not been launched.
    pub(crate) fn make_joinable(&self) {
        self.claims.store(Claim::Thread as u8 | Claim::Joiner as u8, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn is_joinable(&self) -> bool {
        self.claims.load(Ordering::Acquire) & Claim::Joiner as u8 != 0
    }

    /// Returns the stack to whoever gives up the last claim. The task may be freed during the call.
    ///
    /// # Safety
    /// The claim must be the caller's. The thread's ends once it has finished and left its stack.
    #[inline]
    pub(crate) unsafe fn give_up(task: NonNull<Task>, claim: Claim) -> Option<FreeStack> {
        // SAFETY: a claim keeps the stack, and that keeps the task.
        unsafe {
            let stack = task.as_ref().green.stack().expect("a green thread has a stack");
            let (claims, own) = (&(*task.as_ptr()).green.claims, claim as u8);
            let is_last = claims.load(Ordering::Acquire) == own
                || claims.fetch_and(!own, Ordering::AcqRel) == own;
            is_last.then(|| stack.release())
        }
    }

    /// Zero until the thread has its block, which is usually when it begins.
    #[inline]
    pub(crate) fn thread_pointer(&self) -> usize {
        self.context.thread_pointer()
    }

    /// # Safety
    /// The caller must own the thread's stack, or only read while the thread is suspended.
    #[inline]
    pub(crate) unsafe fn context(&self) -> &Context {
        &self.context
    }

    /// `None` for an OS thread.
    ///
    /// # Safety
    /// As for [`Green::context`], and the thread must not have finished, or its stack not been reused.
    #[inline]
    pub(crate) unsafe fn stack(&self) -> Option<&'static ThreadStack> {
        self.stack.get()
    }

    /// # Safety
    /// No other thread may be able to reach the task yet.
    #[inline]
    pub(super) unsafe fn set_stack(&self, stack: &'static ThreadStack) {
        self.stack.set(Some(stack));
    }

    #[inline]
    pub(super) fn process(&self) -> Option<Process> {
        Some(self.process.load(Ordering::Relaxed)).filter(|&number| number != 0).map(Process)
    }

    /// Valid until the thread has finished.
    #[inline]
    pub(crate) fn scheduler(&self) -> *const () {
        self.scheduler.load(Ordering::Relaxed)
    }

    /// # Safety
    /// `scheduler` must be the one that runs the thread, and must outlive it.
    #[inline]
    pub(crate) unsafe fn set_scheduler(&self, scheduler: *const (), process: Process) {
        self.process.store(process.0, Ordering::Relaxed);
        self.scheduler.store(scheduler.cast_mut(), Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn queue(&self) -> *const () {
        self.queue.load(Ordering::Relaxed)
    }

    /// # Safety
    /// `queue` must be null, or the locked queue that the thread is in.
    #[inline]
    pub(crate) unsafe fn set_queue(&self, queue: *const ()) {
        self.queue.store(queue.cast_mut(), Ordering::Relaxed);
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
        // SAFETY: the stack is ours, and from here on it is the runnable's.
        unsafe { runnable.green.change(from, State::Ready) };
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

    /// Leaves the thread in `list`, to be passed to `R` by whoever runs that.
    pub(crate) fn defer<R: Resume>(self, list: &DeferredList) {
        const OFFSET: usize = std::mem::offset_of!(Task, green.resume_later);
        /// # Safety
        /// `call` must be what was pushed below.
        unsafe fn resume<R: Resume>(call: NonNull<DeferredCall>) {
            // SAFETY: the call lies at that offset in the task whose `Runnable` was given up.
            R::resume(Runnable(unsafe { call.byte_sub(OFFSET) }.cast()));
        }
        // SAFETY: the field is the `Runnable`'s to write, and the task lives until it is resumed.
        unsafe {
            let call = self.0.byte_add(OFFSET).cast::<DeferredCall>();
            call.write(DeferredCall::new(resume::<R>));
            list.push(call);
        }
    }
}

/// What is done with a thread whose resumption was deferred.
pub(crate) trait Resume {
    fn resume(thread: Runnable);
}

impl Deref for Runnable {
    type Target = Task;

    #[inline]
    fn deref(&self) -> &Task {
        // SAFETY: the stack of an unfinished thread keeps its task alive.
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
