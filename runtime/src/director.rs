//! Scheduling points: where an exploration, if there is one, takes control of a thread.
//!
//! Outside an exploration a point is one test of a thread-local. While the director itself runs,
//! the thread counts as undirected, so that it can lock, allocate and park for real.

// Only green threads are ever directed.
#![cfg_attr(not(green), allow(dead_code))]

use std::any::Any;
use std::panic::Location;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::label::{Site, WaitKind, labelled};
use crate::local::Local;
use crate::parker::Parker;
use crate::sys::Nanos;
use crate::task::Task;

/// A kind of operation, worded for the story of a failure: "locks", "Mutex".
///
/// Done to a null object, its noun is a name, which the story quotes.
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

    /// An operation that only looks. A thread that keeps repeating such is taken to be spinning.
    pub const fn read_only(verb: &'static str, noun: &'static str) -> StepKind {
        StepKind { changes: false, ..StepKind::new(verb, noun) }
    }

    /// Words the operation for when it has to wait, under a label with its own object and line.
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

/// The value of an atomic, for the story.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Number(i128),
    Flag(bool),
    Pointer(usize),
}

/// One thread's link to its exploration.
pub(crate) trait Director: Send + Sync {
    /// Returns when the thread may run for the first time.
    fn begin(&self);
    /// Returns when the thread may do `action`.
    fn step(&self, action: &StepKind, object: usize, site: Option<Site>);
    /// Has the story tell of `action` in place of the thread's next step.
    fn describe_next_step(&self, action: &StepKind, object: usize, site: Option<Site>);
    fn outcome(&self, outcome: Outcome);
    /// Stands in for parking.
    fn block(&self, parker: &Parker, deadline: Nanos) -> bool;
    fn choose(&self, alternatives: u32) -> u32;
    /// How far virtual time has run, and the real monotonic and wall time at which it began.
    fn clock(&self) -> (Nanos, [Nanos; 2]);
    fn spawned(&self, child: &Task) -> Arc<dyn Director>;
    fn note_panic(&self, description: String);
    /// The thread's closure has panicked. Returns only if that is no failure.
    fn panicked(&self, payload: &(dyn Any + Send));
    fn end(&self);
}

/// A [`Director`] behind a thin pointer.
pub(crate) type Link = Arc<dyn Director>;

/// Whether the calling thread belongs to an exploration.
#[inline]
pub fn is_exploring() -> bool {
    !Local::get().director.load(Relaxed).is_null()
}

/// While this lasts, the thread counts as undirected.
struct SetAside(*mut Link);

impl SetAside {
    #[inline]
    fn new() -> SetAside {
        let link = Local::get().director.load(Relaxed);
        Local::get().director.store(ptr::null_mut(), Relaxed);
        SetAside(link)
    }
}

impl Drop for SetAside {
    #[inline]
    fn drop(&mut self) {
        Local::get().director.store(self.0, Relaxed);
    }
}

/// Runs `wait` in real time and out of any exploration's sight. It is for a lock that is never held
/// across a scheduling point, and whose holder can therefore only be an outsider.
#[inline]
pub fn outside_exploration<R>(wait: impl FnOnce() -> R) -> R {
    let _link = SetAside::new();
    wait()
}

/// Calls `call` if the thread is directed, and is neither in a signal handler nor in the runtime.
#[inline]
pub(crate) fn with<R>(call: impl FnOnce(&dyn Director) -> R) -> Option<R> {
    #[cold]
    #[inline(never)]
    fn directed<R>(call: impl FnOnce(&dyn Director) -> R) -> Option<R> {
        if !Local::get().may_switch() {
            return None;
        }
        let link = SetAside::new();
        // SAFETY: `attach` leaked it, and only `detach` on this thread frees it.
        Some(call(unsafe { &**link.0 }))
    }
    if is_exploring() { directed(call) } else { None }
}

/// A scheduling point, just before the caller does `action` to `object`.
#[inline]
#[track_caller]
pub fn step<T: ?Sized>(action: &StepKind, object: *const T) {
    step_at(action, object.addr(), Some(Location::caller()));
}

/// A [`step`] in a destructor, which cannot know its caller's line.
#[inline]
pub fn step_in_drop<T: ?Sized>(action: &StepKind, object: *const T) {
    step_at(action, object.addr(), None);
}

/// Has a story tell of `action` in place of the steps under the label that the caller makes next.
#[inline]
#[track_caller]
pub fn describe_next_step<T: ?Sized>(action: &StepKind, object: *const T) {
    let site = Some(Location::caller());
    with(move |director| director.describe_next_step(action, object.addr(), site));
}

/// Runs `steps`, of which a story tells as the one `action`. They must not include user code.
#[inline]
#[track_caller]
pub fn atomic_step<T: ?Sized, R>(
    action: &StepKind,
    object: *const T,
    steps: impl FnOnce() -> R,
) -> R {
    atomic_step_at(action, object.addr(), Some(Location::caller()), steps)
}

/// [`atomic_step`] in a destructor.
#[inline]
pub fn atomic_step_in_drop<T: ?Sized>(action: &StepKind, object: *const T, steps: impl FnOnce()) {
    atomic_step_at(action, object.addr(), None, steps);
}

#[inline]
fn atomic_step_at<R>(
    action: &StepKind,
    object: usize,
    site: Option<Site>,
    steps: impl FnOnce() -> R,
) -> R {
    #[cold]
    #[inline(never)]
    fn directed<R>(
        action: &StepKind,
        object: usize,
        site: Option<Site>,
        steps: impl FnOnce() -> R,
    ) -> R {
        with(|director| director.describe_next_step(action, object, site));
        labelled(&WaitKind::new(action.noun), object, None, site, steps)
    }
    if is_exploring() { directed(action, object, site, steps) } else { steps() }
}

/// Says whether the last step, an attempt that does not wait, has succeeded.
#[inline]
pub fn record_attempt(has_succeeded: bool) {
    with(move |director| director.outcome(Outcome::Succeeded(has_succeeded)));
}

#[inline]
pub(crate) fn step_at(action: &StepKind, object: usize, site: Option<Site>) {
    #[cold]
    #[inline(never)]
    fn directed(action: &StepKind, object: usize, site: Option<Site>) {
        with(|director| director.step(action, object, site));
    }
    if is_exploring() {
        directed(action, object, site);
    }
}

/// In an exploration, a number below `alternatives` to use in place of a random one.
#[inline]
pub fn choose(alternatives: u32) -> Option<u32> {
    with(|director| director.choose(alternatives))
}

pub(crate) static YIELD: StepKind = StepKind::read_only("yields", "");

/// Puts the calling green thread under `director`, and waits for its first turn.
pub(crate) fn attach(director: Box<Link>) {
    director.begin();
    Local::get().director.store(Box::into_raw(director), Relaxed);
}

pub(crate) fn detach() -> Option<Box<Link>> {
    let link = Local::get().director.swap(ptr::null_mut(), Relaxed);
    // SAFETY: `attach` leaked it, and it is not in use: it reads as null during a call.
    (!link.is_null()).then(|| unsafe { Box::from_raw(link) })
}
