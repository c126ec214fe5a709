//! Stands in for the scheduler on targets that have no green threads.

use crate::sync::deferred::DeferredList;
use crate::sync::event_state::{Source, Waiter};
use crate::sys::Nanos;
use crate::task::{Event, NoPreempt, Snapshot, TaskRef};

pub(crate) use crate::sys::processors as worker_count;

pub(crate) fn is_green() -> bool {
    false
}

pub(crate) fn can_switch() -> bool {
    false
}

pub(crate) fn worker_index() -> Option<usize> {
    None
}

pub(crate) fn spinning_can_help() -> bool {
    worker_count() > 1
}

/// The interrupted thread makes the call when it leaves the runtime.
pub(crate) fn defer(guard: &NoPreempt, push: impl FnOnce(&DeferredList)) {
    static DEFERRED: DeferredList = DeferredList::new();
    push(&DEFERRED);
    guard.local().set_pending(|| DEFERRED.run());
}

pub(crate) fn notify(event: &Event, _: &NoPreempt) -> bool {
    event.set(Source::Outside) != Waiter::Nobody
}

pub(crate) fn interrupt(event: &Event, _: &NoPreempt) {
    event.interrupt();
}

pub(crate) fn on_priority_change(_: &TaskRef) {}

pub(crate) fn run_next(_: &TaskRef) {}

pub(crate) fn run_next_of_scope(_: usize) {}

pub(crate) fn blocking<R>(call: impl FnOnce() -> R) -> R {
    call()
}

pub(crate) fn yield_now() {
    unreachable!("no thread can switch")
}

pub(crate) fn park(_: &Event, _: Nanos) -> bool {
    unreachable!("no thread can switch")
}

pub(crate) fn snapshots() -> impl Iterator<Item = Snapshot> {
    std::iter::empty()
}

pub(crate) fn snapshot_of(_: TaskRef) -> Option<Snapshot> {
    None
}

/// There are no events for such a thread to collect.
pub(crate) fn start_background_thread(_: &str, _: fn()) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
