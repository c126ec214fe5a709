//! The one way for a signal handler that has interrupted the runtime to get work done.
//!
//! The interrupted code may hold any of the runtime's locks, so the handler only adds a call to a
//! list. On a worker, the monitor makes the call, since the interrupted thread may be about to
//! park. Any other thread makes it itself, when it leaves the runtime.

#![forbid(unsafe_code)]

use super::worker::Worker;
use crate::sync::deferred::DeferredList;
use crate::task::NoPreempt;

static DEFERRED: DeferredList = DeferredList::new();

/// Has `push` add a call, and sees to it that the call is made soon.
#[cold]
pub(crate) fn defer(guard: &NoPreempt, push: impl FnOnce(&DeferredList)) {
    push(&DEFERRED);
    match Worker::current(guard) {
        Some(worker) => worker.scheduler().monitor.wake(),
        None => guard.local().set_pending(run_deferred),
    }
}

pub(super) fn run_deferred() {
    DEFERRED.run();
}

/// In a forked child, whose parent the calls were meant for.
pub(super) fn forget_all() {
    DEFERRED.clear();
}
