//! Stands in for the scheduler on targets that have no green threads.

use std::ptr::NonNull;

use crate::local::NoPreempt;
use crate::parker::Parker;
use crate::sighting::Sighting;
use crate::sys::Nanos;
use crate::task::{Task, TaskRef};

pub(crate) use crate::settings::processors as worker_count;

pub(crate) fn is_green() -> bool {
    false
}

pub(crate) fn can_switch() -> bool {
    false
}

pub(crate) fn is_orphaned() -> bool {
    false
}

pub(crate) fn worker_index() -> Option<usize> {
    None
}

pub(crate) fn spinning_can_help() -> bool {
    worker_count() > 1
}

pub(crate) fn leave_to_monitor(_: fn()) -> bool {
    false
}

pub(crate) fn reprioritise(_: &TaskRef) {}

pub(crate) fn run_next(_: &TaskRef) {}

pub(crate) fn run_next_of_scope(_: usize) {}

pub(crate) fn yield_now() {
    unreachable!("no thread can switch")
}

pub(crate) fn suspend(_: &Parker, _: Nanos) {
    unreachable!("no thread can switch")
}

pub(crate) unsafe fn resume(_: NonNull<Task>, _: &NoPreempt) {
    unreachable!("no thread is green")
}

pub(crate) fn sightings() -> impl Iterator<Item = Sighting> {
    std::iter::empty()
}

pub(crate) fn sight(_: TaskRef) -> Option<Sighting> {
    None
}

/// There are no events for a helper to collect.
pub(crate) fn start_helper(_: &str, _: fn()) -> bool {
    false
}
