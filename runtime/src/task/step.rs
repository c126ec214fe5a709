//! Steps: the points at which an exploration, if there is one, takes control of a thread.
//!
//! Outside an exploration a step is one test of a thread-local. While the exploration's hook itself
//! runs, it is detached from the thread, so that it can lock, allocate and park for real.

// Only green threads are ever explored.
#![cfg_attr(not(green), allow(dead_code))]

use std::any::Any;
use std::panic::Location;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::time::Duration;

use super::event::Event;
use super::local::Local;
use super::wait_reason::{Site, WaitKind, with_wait_reason};
use crate::sys::{self, AT_ONCE, Nanos};
use crate::task::Task;

/// A kind of operation, with the verb and noun that a failure's trace shows: "locks", "Mutex".
///
/// If a step's object is null, the trace prints the noun in quotes, as the object's name.
#[derive(Clone, Copy, Debug)]
pub struct StepKind {
    pub(crate) verb: &'static str,
    pub(crate) noun: &'static str,
    pub(crate) verb_if_it_waits: Option<&'static str>,
    pub(crate) changes: bool,
}

impl StepKind {
    /// An operation that may change what other threads see.
    pub const fn new(verb: &'static str, noun: &'static str) -> StepKind {
        StepKind { verb, noun, verb_if_it_waits: None, changes: true }
    }

    /// An operation that changes nothing. A thread that keeps repeating such steps is taken to be
    /// spinning.
    pub const fn read_only(verb: &'static str, noun: &'static str) -> StepKind {
        StepKind { changes: false, ..StepKind::new(verb, noun) }
    }

    /// Sets the verb that the trace shows if the operation has to wait. That wait's reason must
    /// have the same object and line as the step.
    pub const fn or(self, verb: &'static str) -> StepKind {
        StepKind { verb_if_it_waits: Some(verb), ..self }
    }
}

/// What came of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// What it found in an atomic, and what it left there.
    Values(Value, Value),
    Succeeded(bool),
}

/// The value of an atomic, for the trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Number(i128),
    Flag(bool),
    Pointer(usize),
}

/// What a thread calls to let its exploration control it.
pub(crate) trait ExploreHook: Send + Sync {
    /// Returns when the thread may run for the first time.
    fn begin(&self);
    /// Returns when the thread may do `kind`.
    fn step(&self, kind: &StepKind, object: usize, site: Option<Site>);
    /// Has the trace show `kind` in place of the thread's next step.
    fn describe_next_step(&self, kind: &StepKind, object: usize, site: Option<Site>);
    fn outcome(&self, outcome: Outcome);
    /// Stands in for parking. Returns whether `event` was notified.
    fn block(&self, event: &Event, deadline: Nanos) -> bool;
    fn choose(&self, alternatives: u32) -> u32;
    /// How far virtual time has run, and the real monotonic and wall time at which it began.
    fn clock(&self) -> (Nanos, [Nanos; 2]);
    /// Puts the virtual clock forward.
    fn pass_time(&self, length: Nanos);
    fn spawned(&self, child: &Task) -> Arc<dyn ExploreHook>;
    fn note_panic(&self, description: String);
    /// The thread's closure has panicked. Returns only if that is no failure.
    fn panicked(&self, payload: &(dyn Any + Send));
    fn end(&self);
}

/// A thread's hook. It is boxed wherever a thin pointer is needed.
pub(crate) type HookRef = Arc<dyn ExploreHook>;

/// Whether the calling thread belongs to an exploration.
#[inline]
pub fn is_exploring() -> bool {
    !Local::get().hook.load(Relaxed).is_null()
}

/// While this lasts, the thread has no hook.
struct Detached(*mut HookRef);

impl Detached {
    #[inline]
    fn new() -> Detached {
        let hook = Local::get().hook.load(Relaxed);
        Local::get().hook.store(ptr::null_mut(), Relaxed);
        Detached(hook)
    }
}

impl Drop for Detached {
    #[inline]
    fn drop(&mut self) {
        Local::get().hook.store(self.0, Relaxed);
    }
}

/// Runs `wait` in real time, with no steps. It is for a lock that is never held across a step, and
/// whose holder can therefore only be outside the exploration.
#[inline]
pub fn outside_exploration<R>(wait: impl FnOnce() -> R) -> R {
    let _detached = Detached::new();
    wait()
}

/// Calls `call` with the thread's hook, if it is being explored and is neither in a signal handler
/// nor in the runtime.
#[inline]
pub(crate) fn with<R>(call: impl FnOnce(&dyn ExploreHook) -> R) -> Option<R> {
    #[cold]
    #[inline(never)]
    fn exploring<R>(call: impl FnOnce(&dyn ExploreHook) -> R) -> Option<R> {
        if !Local::get().may_switch() {
            return None;
        }
        let hook = Detached::new();
        // A step comes in the middle of a scope's wait or of a lock's, which must not be left.
        // SAFETY: `attach` leaked it, and only `detach` on this thread frees it.
        Some(sys::without_unwinding(|| call(unsafe { &**hook.0 })))
    }
    if is_exploring() { exploring(call) } else { None }
}

/// A step, just before the caller does `kind` to `object`.
#[inline]
#[track_caller]
pub fn step<T: ?Sized>(kind: &StepKind, object: *const T) {
    step_at(kind, object.addr(), Some(Location::caller()));
}

/// A [`step`] in a destructor, which cannot know its caller's line.
#[inline]
pub fn step_in_drop<T: ?Sized>(kind: &StepKind, object: *const T) {
    step_at(kind, object.addr(), None);
}

/// Has the trace show `kind` in place of the steps under the wait reason that the caller gives
/// next.
#[inline]
#[track_caller]
pub fn describe_next_step<T: ?Sized>(kind: &StepKind, object: *const T) {
    let site = Some(Location::caller());
    with(move |hook| hook.describe_next_step(kind, object.addr(), site));
}

/// Runs `steps`, which the trace shows as one of `kind`. They must not include user code.
#[inline]
#[track_caller]
pub fn atomic_step<T: ?Sized, R>(
    kind: &StepKind,
    object: *const T,
    steps: impl FnOnce() -> R,
) -> R {
    atomic_step_at(kind, object.addr(), Some(Location::caller()), steps)
}

/// [`atomic_step`] in a destructor.
#[inline]
pub fn atomic_step_in_drop<T: ?Sized>(kind: &StepKind, object: *const T, steps: impl FnOnce()) {
    atomic_step_at(kind, object.addr(), None, steps);
}

#[inline]
fn atomic_step_at<R>(
    kind: &StepKind,
    object: usize,
    site: Option<Site>,
    steps: impl FnOnce() -> R,
) -> R {
    #[cold]
    #[inline(never)]
    fn exploring<R>(
        kind: &StepKind,
        object: usize,
        site: Option<Site>,
        steps: impl FnOnce() -> R,
    ) -> R {
        with(|hook| hook.describe_next_step(kind, object, site));
        with_wait_reason(&WaitKind::new(kind.noun), object, None, site, steps)
    }
    if is_exploring() { exploring(kind, object, site, steps) } else { steps() }
}

/// Says whether the last step, an attempt that does not wait, has succeeded.
#[inline]
pub fn record_attempt(has_succeeded: bool) {
    with(move |hook| hook.outcome(Outcome::Succeeded(has_succeeded)));
}

#[inline]
pub(crate) fn step_at(kind: &StepKind, object: usize, site: Option<Site>) {
    #[cold]
    #[inline(never)]
    fn exploring(kind: &StepKind, object: usize, site: Option<Site>) {
        with(|hook| hook.step(kind, object, site));
    }
    if is_exploring() {
        exploring(kind, object, site);
    }
}

/// In an exploration, a number below `alternatives` to use in place of a random one.
#[inline]
pub fn choose(alternatives: u32) -> Option<u32> {
    with(|hook| hook.choose(alternatives))
}

pub(crate) static YIELD: StepKind = StepKind::read_only("yields", "");

/// Puts the calling green thread under `hook`, and waits until it may run.
pub(crate) fn attach(hook: Box<HookRef>) {
    hook.begin();
    Local::get().hook.store(Box::into_raw(hook), Relaxed);
}

pub(crate) fn detach() -> Option<Box<HookRef>> {
    let hook = Local::get().hook.swap(ptr::null_mut(), Relaxed);
    // SAFETY: `attach` leaked it, and it is not in use: it reads as null during a call.
    (!hook.is_null()).then(|| unsafe { Box::from_raw(hook) })
}

/// Carries a hook from a parent to its new thread.
#[derive(Default)]
pub(crate) struct HookCell(AtomicPtr<HookRef>);

impl HookCell {
    pub(crate) fn put(&self, hook: HookRef) {
        self.0.store(Box::into_raw(Box::new(hook)), Ordering::Release);
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<Box<HookRef>> {
        NonNull::new(self.0.load(Relaxed))?;
        // SAFETY: only `put` stores anything but null, and the swap gives its box to us alone.
        NonNull::new(self.0.swap(ptr::null_mut(), Ordering::Acquire))
            .map(|hook| unsafe { Box::from_raw(hook.as_ptr()) })
    }
}

/// In an exploration, the virtual time on its monotonic (0) or wall (1) clock.
#[inline]
pub(crate) fn virtual_time(clock: usize) -> Option<Nanos> {
    with(|hook| {
        let (elapsed, began) = hook.clock();
        began[clock].saturating_add(elapsed)
    })
}

/// The deadline of a wait that begins now, which in an exploration is in virtual time.
pub(crate) fn deadline_after(timeout: Duration) -> Nanos {
    if timeout.is_zero() {
        return AT_ONCE;
    }
    virtual_time(0).unwrap_or_else(sys::now).saturating_add(sys::nanos(timeout))
}
