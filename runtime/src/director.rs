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

use crate::label::Site;
use crate::local::Local;
use crate::parker::Parker;
use crate::sys::Nanos;
use crate::task::Task;

/// A kind of operation, worded for the story of a failure: "locks", "Mutex".
#[derive(Debug)]
pub struct Action {
    pub(crate) verb: &'static str,
    pub(crate) noun: &'static str,
    pub(crate) changes: bool,
}

impl Action {
    /// An operation that may change what other threads see.
    pub const fn new(verb: &'static str, noun: &'static str) -> Action {
        Action { verb, noun, changes: true }
    }

    /// An operation that only looks. A thread that keeps repeating such is taken to be spinning.
    pub const fn looking(verb: &'static str, noun: &'static str) -> Action {
        Action { verb, noun, changes: false }
    }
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
    fn step(&self, action: &'static Action, object: usize, site: Option<Site>);
    /// What the last step found in an atomic, if it looked, and what it left there.
    fn outcome(&self, found: Value, left: Value);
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

#[inline]
pub(crate) fn is_directed() -> bool {
    !Local::get().director.load(Relaxed).is_null()
}

/// Calls `call` if the thread is directed, and is neither in a signal handler nor in the runtime.
#[inline]
pub(crate) fn with<R>(call: impl FnOnce(&dyn Director) -> R) -> Option<R> {
    #[cold]
    #[inline(never)]
    fn directed<R>(call: impl FnOnce(&dyn Director) -> R) -> Option<R> {
        struct Restore(*mut Link);
        impl Drop for Restore {
            fn drop(&mut self) {
                Local::get().director.store(self.0, Relaxed);
            }
        }
        let local: &Local = Local::get();
        if !local.may_switch() {
            return None;
        }
        let link: Restore = Restore(local.director.load(Relaxed));
        local.director.store(ptr::null_mut(), Relaxed);
        // SAFETY: `attach` leaked it, and only `detach` on this thread frees it.
        Some(call(unsafe { &**link.0 }))
    }
    if is_directed() { directed(call) } else { None }
}

/// A scheduling point, just before the caller does `action` to `object`.
#[inline]
#[track_caller]
pub fn step<T: ?Sized>(action: &'static Action, object: *const T) {
    step_at(action, object.addr(), Some(Location::caller()));
}

#[inline]
pub(crate) fn step_at(action: &'static Action, object: usize, site: Option<Site>) {
    #[cold]
    #[inline(never)]
    fn directed(action: &'static Action, object: usize, site: Option<Site>) {
        with(|director: &dyn Director| director.step(action, object, site));
    }
    if is_directed() {
        directed(action, object, site);
    }
}

/// In an exploration, a number below `alternatives` to use in place of a random one.
#[inline]
pub fn choose(alternatives: u32) -> Option<u32> {
    with(|director: &dyn Director| director.choose(alternatives))
}

pub(crate) static YIELD: Action = Action::looking("yields", "");

/// Puts the calling green thread under `director`, and waits for its first turn.
pub(crate) fn attach(director: Box<Link>) {
    director.begin();
    Local::get().director.store(Box::into_raw(director), Relaxed);
}

pub(crate) fn detach() -> Option<Box<Link>> {
    let link: *mut Link = Local::get().director.swap(ptr::null_mut(), Relaxed);
    // SAFETY: `attach` leaked it, and it is not in use: it reads as null during a call.
    (!link.is_null()).then(|| unsafe { Box::from_raw(link) })
}
