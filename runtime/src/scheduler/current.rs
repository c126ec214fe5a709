//! What the calling thread can ask about its place in the scheduler.

use super::Scheduler;
use super::worker::Worker;
use crate::sys::random::RandomPool;
use crate::sys::{process, processors};
use crate::task::{Local, NoPreempt};

/// Whether the caller is a green thread.
#[inline]
pub(crate) fn is_green() -> bool {
    let local = Local::get();
    !local.worker().is_null() && local.task().is_some()
}

/// Whether the caller is a green thread that may leave its worker just now.
#[inline]
pub(crate) fn can_switch() -> bool {
    let local = Local::get();
    // A worker's own loop is always in the runtime, so this leaves only green threads.
    !local.worker().is_null() && local.may_switch() && process::has_green_threads()
}

/// Whether the caller is a green thread that must expect a switch at any moment.
pub(crate) fn can_be_preempted() -> bool {
    can_switch()
        && !Local::get().has_hint()
        && with_worker(|worker| worker.scheduler().config.preemption) == Some(true)
}

/// Calls `use_it` with the calling green thread's scheduler.
#[inline]
pub(crate) fn with_current<R>(use_it: impl FnOnce(Option<&Scheduler>) -> R) -> R {
    let scheduler = Local::get().with_task(|task| task.green.scheduler()).filter(|_| is_green());
    // SAFETY: a scheduler outlives its threads, and the reference ends with the call.
    use_it(scheduler.map(|scheduler| unsafe { &*scheduler.cast() }))
}

pub(super) fn with_worker<R>(use_it: impl FnOnce(&Worker) -> R) -> Option<R> {
    Worker::current(&NoPreempt::new()).map(use_it)
}

/// `None` on an OS thread, and in a signal handler that has interrupted the runtime.
#[inline]
pub(super) fn usable_worker(guard: &NoPreempt) -> Option<&Worker<'_>> {
    Worker::current(guard).filter(|_| !guard.is_nested())
}

/// `None` without a [`usable_worker`].
#[inline]
pub(crate) fn with_random_pool<R>(use_it: impl FnOnce(&mut RandomPool) -> Option<R>) -> Option<R> {
    let guard = NoPreempt::new();
    use_it(&mut usable_worker(&guard)?.random())
}

pub(crate) fn worker_index() -> Option<usize> {
    with_worker(|worker| worker.remote().index)
}

pub(crate) fn worker_count() -> usize {
    with_worker(|worker| worker.scheduler().config.workers).unwrap_or_else(processors)
}

/// Whether another thread may be running just now. Threads that are ready on this worker are no
/// reason to park instead: they often want the same lock, and would each take its cache line.
pub(crate) fn spinning_can_help() -> bool {
    with_worker(|worker| worker.scheduler().idle.awake() > 1).unwrap_or(true) && processors() > 1
}
