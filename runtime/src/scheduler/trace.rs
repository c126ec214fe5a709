//! Records the scheduler's events. Unless a function says otherwise, its caller has seen that
//! tracing is on.

#![forbid(unsafe_code)]

use super::switch::Reason;
use super::worker::Worker;
use crate::metrics::{self, EXTERNAL, EventKind};
use crate::sync::PreemptionOff;
use crate::task::{Batch, Local, NoPreempt, Task, ThreadId, wait_reason};

fn own_id() -> Option<ThreadId> {
    Local::get().with_task(Task::id)
}

fn record(task: &Task, kind: EventKind, guard: &PreemptionOff) {
    Worker::current(guard).map_or(&EXTERNAL, Worker::metrics).record(task.id(), kind, guard);
}

#[cold]
pub(super) fn spawn(task: &Task, guard: &PreemptionOff) {
    record(task, EventKind::Spawn { by: own_id() }, guard);
}

#[cold]
pub(super) fn unpark(task: &Task, guard: &NoPreempt) {
    // A signal handler may have interrupted the holder of the buffer's lock. Its wake-up is
    // deferred, and recorded then.
    if !guard.is_nested() {
        record(task, EventKind::Unpark { by: own_id() }, guard);
    }
}

/// For a thread that no thread woke. Checks by itself whether tracing is on.
pub(super) fn wait_ended(task: &Task, guard: &PreemptionOff) {
    if metrics::is_tracing() {
        record(task, EventKind::Unpark { by: None }, guard);
    }
}

/// [`wait_ended`] for each.
pub(super) fn waits_ended(threads: &Batch, guard: &PreemptionOff) {
    if metrics::is_tracing() {
        threads.tasks().for_each(|task| wait_ended(task, guard));
    }
}

/// `outgoing` is `None` for the worker's own loop, and has no reason for a thread that has finished.
#[cold]
pub(super) fn switch<E>(worker: &Worker, outgoing: Option<Option<Reason<E>>>, next: Option<&Task>) {
    let record = |thread, kind| worker.metrics().record(thread, kind, worker.guard());
    if let Some((own, reason)) = own_id().zip(outgoing) {
        let kind = match reason {
            Some(Reason::Yielded(_)) => EventKind::Yield,
            Some(Reason::Preempted(_)) => EventKind::Preempt,
            Some(Reason::Parked(_)) => {
                EventKind::Park { reason: wait_reason::read_own().map_or("", |wait| wait.noun) }
            }
            None => EventKind::Exit,
        };
        record(own, kind);
    }
    if let Some(next) = next.map(Task::id) {
        if worker.thief().take_has_stolen() {
            record(next, EventKind::Steal);
        }
        record(next, EventKind::Run);
    }
}
