//! Takes a snapshot of every thread that can be inspected.

use crate::scheduler;
use crate::sys::process;
use crate::task::wait_reason::{WaitClass, WaitSnapshot};
use crate::task::{Snapshot, ThreadState, os_waiters};

/// The green threads, except those that wait for an exploration to run them, and the OS threads
/// that wait in fescue. Each snapshot is taken at a different moment.
pub(super) fn all_threads() -> impl Iterator<Item = Snapshot> {
    let is_explored = |wait: WaitSnapshot| wait.innermost.0 == WaitClass::Explored;
    // In a forked child, the green threads are gone and their thread stacks may be locked.
    let green = (!process::is_forked_child()).then(scheduler::snapshots).into_iter().flatten();
    os_waiters::snapshots()
        .into_iter()
        .chain(green)
        .filter(move |snapshot| !snapshot.wait.is_some_and(is_explored))
}

/// Whether only another thread can end the wait.
pub(super) fn is_stuck(snapshot: &Snapshot) -> bool {
    let is_external = |wait: WaitSnapshot| wait.innermost.0 == WaitClass::External;
    snapshot.state == ThreadState::Parked
        && !snapshot.has_timeout
        && !snapshot.wait.is_some_and(is_external)
}
