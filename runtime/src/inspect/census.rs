//! Finds every thread that can be inspected.

use crate::scheduler;
use crate::sys::process;
use crate::task::wait_reason::{WaitClass, WaitSnapshot};
use crate::task::{Snapshot, ThreadState, os_waiters};

/// All green threads but those that an exploration has set aside, and the OS threads that wait in
/// fescue. Each is seen at a moment of its own.
pub(super) fn everybody() -> impl Iterator<Item = Snapshot> {
    let is_explored = |wait: WaitSnapshot| wait.innermost.0 == WaitClass::Explored;
    // In a forked child, the green threads are gone and their slots may be locked.
    let green = (!process::is_forked_child()).then(scheduler::snapshots).into_iter().flatten();
    os_waiters::snapshots()
        .into_iter()
        .chain(green)
        .filter(move |one| !one.wait.is_some_and(is_explored))
}

/// Whether only another thread can end the wait.
pub(super) fn is_stuck(one: &Snapshot) -> bool {
    let is_external = |wait: WaitSnapshot| wait.innermost.0 == WaitClass::External;
    one.state == ThreadState::Parked && !one.has_timeout && !one.wait.is_some_and(is_external)
}
