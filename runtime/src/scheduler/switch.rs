//! The one switch point.
//!
//! A thread may become visible to wakers and thieves only after it has left its stack. So it leaves
//! the reason for its switch with its worker, and whatever runs next acts on that.

use std::cell::Cell;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;

use super::current::is_green;
use super::level::Level;
use super::policy::Choice;
use super::worker::Worker;
use super::{enqueue, suspend, trace};
use crate::arch::{self, Context};
use crate::metrics::{self, Counter};
use crate::sync::PreemptionOff;
use crate::sys;
use crate::task::{Claim, Event, Green, Local, NoPreempt, Runnable, State, Task};

/// Why a green thread leaves its worker.
#[derive(Clone, Copy)]
pub(super) enum Reason<E> {
    Yielded(Place),
    /// It goes to the global queue of this level.
    Preempted(Level),
    /// It waits on this event.
    Parked(E),
}

/// Where a thread that yields will wait.
#[derive(Clone, Copy)]
pub(super) enum Place {
    NextSlot,
    /// Wherever a thread would that was woken from outside.
    Woken,
    /// Behind the threads of its priority that have not expired.
    Back,
    Expired,
}

/// The thread that is leaving a worker. Without a reason, it has finished.
#[derive(Clone, Copy)]
struct Outgoing {
    task: NonNull<Task>,
    reason: Option<Reason<NonNull<Event>>>,
}

/// A worker's share in switching.
pub(super) struct SwitchState {
    /// The worker's own loop, on its OS thread's stack.
    own_context: Context,
    outgoing: Cell<Option<Outgoing>>,
}

impl SwitchState {
    pub(super) fn of_this_thread() -> SwitchState {
        SwitchState { own_context: Context::of_this_thread(), outgoing: Cell::new(None) }
    }

    /// The thread pointer of the worker's own OS thread.
    pub(super) fn thread_pointer(&self) -> usize {
        self.own_context.thread_pointer()
    }
}

/// A green thread's only guard against preemption. A switch needs it exclusively, and so ends every
/// borrow of the worker, which may be another afterwards.
pub(super) struct SwitchGuard(NoPreempt);

#[cold]
fn abort_unswitchable() -> ! {
    sys::write_to_stderr(
        b"fescue: a thread tried to switch where it cannot; this is a bug in fescue\n",
    );
    std::process::abort()
}

impl SwitchGuard {
    /// Ends the process unless the caller [can switch](super::can_switch).
    #[inline]
    pub(super) fn new() -> SwitchGuard {
        SwitchGuard::of(NoPreempt::new())
    }

    /// As [`SwitchGuard::new`], for a thread that holds `guard` and no other.
    #[inline]
    pub(super) fn of(guard: NoPreempt) -> SwitchGuard {
        if guard.local().is_pinned() || !is_green() {
            abort_unswitchable();
        }
        SwitchGuard(guard)
    }

    #[inline]
    pub(super) fn worker(&self) -> &Worker<'_> {
        Worker::of(&self.0)
    }

    /// The level of the calling thread's priority.
    #[inline]
    pub(super) fn own_level(&self) -> Level {
        self.0.local().with_task(Level::of).unwrap_or_else(|| abort_unswitchable())
    }

    /// Runs `next`, or the worker's own loop, until the caller is continued.
    #[inline(always)]
    pub(super) fn switch(&mut self, next: Option<Choice>, reason: Reason<&Event>) {
        let reason = match reason {
            Reason::Yielded(place) => Reason::Yielded(place),
            Reason::Preempted(level) => Reason::Preempted(level),
            Reason::Parked(event) => Reason::Parked(event.into()),
        };
        // SAFETY: there is a reason, and its event is borrowed until we are continued.
        unsafe { leave(&mut self.0, next, Some(reason)) }
    }
}

impl Deref for SwitchGuard {
    type Target = PreemptionOff;

    #[inline]
    fn deref(&self) -> &PreemptionOff {
        &self.0
    }
}

/// Gives up the calling green thread's stack for good.
///
/// # Safety
/// Nothing on the stack, or in the thread's thread-locals, may be used again.
#[inline(always)]
pub(super) unsafe fn exit(mut guard: NoPreempt, next: Option<Choice>) -> ! {
    // SAFETY: the stack is free to be reused.
    unsafe { leave(&mut guard, next, None) };
    unreachable!("a finished thread was continued")
}

/// For a worker's own loop: runs `first`, and returns when no thread is left to switch to.
pub(super) fn run_threads(first: Choice) {
    let mut guard = NoPreempt::new();
    if guard.local().task().is_some() {
        abort_unswitchable();
    }
    begin_run(Worker::of(&guard), Some(&first));
    // SAFETY: this is the worker's own loop, which never changes workers.
    unsafe { switch_to(&mut guard, Some(first.thread)) }
}

/// # Safety
/// The event in `reason` must stay in place until the caller is continued. Without a reason, the
/// caller's stack must be free to be reused.
#[inline(always)]
unsafe fn leave(
    guard: &mut NoPreempt,
    next: Option<Choice>,
    reason: Option<Reason<NonNull<Event>>>,
) {
    // Through another guard, the caller could still be borrowing its worker.
    let (Some(task), false) = (guard.local().task(), guard.is_nested()) else {
        abort_unswitchable()
    };
    let worker = Worker::of(guard);
    debug_assert!(
        worker.switch_state().outgoing.get().is_none(),
        "the last switch is not finished"
    );
    worker.switch_state().outgoing.set(Some(Outgoing { task, reason }));
    begin_run(worker, next.as_ref());
    // SAFETY: the caller is a green thread with one guard, and is recorded as outgoing.
    unsafe { switch_to(guard, next.map(|next| next.thread)) }
}

#[inline(always)]
fn begin_run(worker: &Worker, next: Option<&Choice>) {
    let run = worker.remote().run();
    worker.remote().set_run(match next {
        Some(next) => run.followed_by(Some(next.level), next.is_boosted),
        None => run.followed_by(None, false),
    });
}

/// Not inlined, so that every thread goes on at one address, which the processor predicts.
///
/// # Safety
/// The caller must be the worker's loop, or a green thread that is recorded as outgoing and whose
/// only guard is `guard`.
#[inline(never)]
unsafe fn switch_to(guard: &mut NoPreempt, next: Option<Runnable>) {
    let (local, worker) = (Local::get(), Worker::of(guard));
    let state = worker.switch_state();
    if metrics::is_tracing() {
        trace::switch(worker, state.outgoing.get().map(|own| own.reason), next.as_deref());
    }
    let from: *const Context = match local.task() {
        // SAFETY: a running thread owns its stack.
        Some(task) => unsafe { task.as_ref().green.context() },
        None => &state.own_context,
    };
    let to: *const Context = match next {
        Some(thread) => dispatch(worker, thread, local),
        None => &state.own_context,
    };
    // A pending preemption was meant for the run that has just ended.
    local.clear_pending();
    // SAFETY: we own the stack of `to`: we held its `Runnable`, or it is this worker's own. Nobody
    // can continue `from` until `to` has finished the switch.
    unsafe { arch::switch(from, to) };
    suspend::wait_while_suspended(local);
    // SAFETY: we have just been switched to.
    unsafe { finish_switch(Worker::of(guard)) }
}

/// Makes `thread` the worker's running thread, and returns its context.
#[inline(always)]
fn dispatch(worker: &Worker, thread: Runnable, own_local: &Local) -> *const Context {
    let task = thread.into_raw();
    // SAFETY: we held the `Runnable`, so the thread's stack, context and thread-locals are ours.
    // It runs on this worker from the switch that follows until it is dispatched again.
    unsafe {
        let green = &task.as_ref().green;
        green.change(State::Ready, State::Running);
        green.has_queued_globally.store(false, Relaxed);
        let is_first_run = green.thread_pointer() == 0;
        if is_first_run {
            let block = green
                .stack()
                .expect("a green thread has a stack")
                .prepare_first_run(worker.stacks());
            green.context().set_stack(block.stack_top(), block.thread_pointer());
        }
        let local = &*(own_local.address_under(green.thread_pointer()) as *const Local);
        if is_first_run {
            local.begin(task);
        }
        local.set_worker(ptr::from_ref(worker).cast());
        green.context()
    }
}

/// Passes on the thread that has just left the worker, if any.
///
/// # Safety
/// The caller must have been switched to, and not have called this since.
#[inline(always)]
pub(super) unsafe fn finish_switch(worker: &Worker) {
    let Some(Outgoing { task, reason }) = worker.switch_state().outgoing.take() else { return };
    // SAFETY: the thread has left its stack, which is ours until we pass it on below. Its event
    // stays in place until it is continued.
    unsafe {
        match reason {
            Some(Reason::Yielded(place)) => {
                worker.metrics().count(Counter::Yields);
                let thread = Runnable::new(task, State::Running);
                match place {
                    Place::NextSlot => enqueue::requeue_next(worker, thread),
                    Place::Woken => worker.scheduler().inject_woken(thread, worker.guard()),
                    Place::Expired => enqueue::expire(worker, thread),
                    Place::Back => enqueue::requeue(worker, thread),
                }
            }
            Some(Reason::Preempted(level)) => {
                worker.metrics().count(Counter::Preemptions);
                worker.scheduler().inject(
                    Runnable::new(task, State::Running),
                    level,
                    worker.guard(),
                );
            }
            Some(Reason::Parked(event)) => {
                worker.metrics().count(Counter::Parks);
                task.as_ref().green.quanta.store(0, Relaxed);
                if let Err((thread, source)) = event.as_ref().commit(task) {
                    enqueue::resume_early(worker, thread, source);
                }
            }
            None => {
                worker.metrics().count(Counter::Exits);
                task.as_ref().green.change(State::Running, State::Finished);
                if let Some(stack) = Green::give_up(task, Claim::Thread) {
                    worker.stacks().put(stack, worker.guard());
                }
                worker.remote().finished.raise();
            }
        }
    }
}
