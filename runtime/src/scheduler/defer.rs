//! The one way for a signal handler that has interrupted the runtime to get work done.
//!
//! The interrupted code may hold any of the runtime's locks, so the handler only adds a call to a
//! list. A monitor makes the call, since the interrupted thread may be about to park. If the handler
//! knows of no scheduler, the interrupted thread makes it itself, when it leaves the runtime.

#![forbid(unsafe_code)]

use super::Scheduler;
use super::worker::Worker;
use crate::sync::deferred::DeferredList;
use crate::task::{NoPreempt, Resume, Runnable};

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

impl Scheduler {
    /// Has the monitor resume one of this scheduler's threads.
    pub(super) fn defer_resume<R: Resume>(&self, thread: Runnable) {
        thread.defer::<R>(&DEFERRED);
        self.monitor.wake();
    }
}

pub(super) fn run_deferred() {
    DEFERRED.run();
}

/// In a forked child, whose parent the calls were meant for.
pub(super) fn forget_all() {
    DEFERRED.clear();
}
