//! Finds every thread that can be inspected.

use crate::label::{Nature, Reading};
use crate::park::os_waits;
use crate::scheduler;
use crate::sighting::{Sighting, ThreadState};

/// All green threads but those that an exploration has set aside, and the OS threads that wait in
/// fescue. Each is seen at a moment of its own.
pub(super) fn everybody() -> impl Iterator<Item = Sighting> {
    let is_explored = |wait: Reading| wait.innermost.0 == Nature::Explored;
    // In a forked child, the green threads are gone and their slots may be locked.
    let green = (!scheduler::is_orphaned()).then(scheduler::sightings).into_iter().flatten();
    os_waits::sightings()
        .into_iter()
        .chain(green)
        .filter(move |one| !one.wait.is_some_and(is_explored))
}

/// Whether only another thread can end the wait.
pub(super) fn is_stuck(one: &Sighting) -> bool {
    let is_external = |wait: Reading| wait.innermost.0 == Nature::External;
    one.state == ThreadState::Parked && !one.has_timeout && !one.wait.is_some_and(is_external)
}
