//! Notes the scheduler's events in the lanes. Callers have seen that a trace is on.

use super::switch::Reason;
use super::worker::Worker;
use crate::control::Batch;
use crate::identity::ThreadId;
use crate::label::{self};
use crate::lane::{self, EventKind, Lane, OUTSIDE};
use crate::local::NoPreempt;
use crate::task::Task;

fn own_id(guard: &NoPreempt) -> Option<ThreadId> {
    // SAFETY: a thread keeps its own task alive.
    guard.local().task().map(|task| ThreadId::of(unsafe { task.as_ref() }))
}

fn own_lane(guard: &NoPreempt) -> &'static Lane {
    Worker::current(guard).map_or(&OUTSIDE, |worker| worker.lane)
}

#[cold]
pub(super) fn spawn(task: &Task, guard: &NoPreempt) {
    own_lane(guard).note(ThreadId::of(task), EventKind::Spawn { by: own_id(guard) }, guard);
}

#[cold]
pub(super) fn unpark(task: &Task, guard: &NoPreempt) {
    // A signal handler may have interrupted the holder of the lane's lock. The monitor notes those.
    if !guard.is_nested() {
        own_lane(guard).note(ThreadId::of(task), EventKind::Unpark { by: own_id(guard) }, guard);
    }
}

/// For threads that no thread woke. This one checks by itself whether a trace is on.
pub(super) fn waits_ended(threads: &Batch, guard: &NoPreempt) {
    if lane::is_tracing() {
        for task in threads.tasks() {
            own_lane(guard).note(ThreadId::of(task), EventKind::Unpark { by: None }, guard);
        }
    }
}

#[cold]
pub(super) fn switch(worker: &Worker, reason: Option<Reason>, next: Option<&Task>) {
    let guard = &worker.guard;
    let own = own_id(&NoPreempt::new());
    if let Some((own, reason)) = own.zip(reason) {
        let kind = match reason {
            Reason::Yielded | Reason::Postponed => EventKind::Yield,
            Reason::Preempted(_) => EventKind::Preempt,
            Reason::Parked(_) => {
                EventKind::Park { reason: label::read_own().map_or("", |wait| wait.noun) }
            }
            Reason::Finished => EventKind::Exit,
        };
        worker.lane.note(own, kind, guard);
    }
    if let Some(next) = next.map(ThreadId::of) {
        if worker.has_stolen.take() {
            worker.lane.note(next, EventKind::Steal, guard);
        }
        worker.lane.note(next, EventKind::Run, guard);
    }
}
