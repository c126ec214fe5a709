//! What `fescue-sync` needs beyond the public API. Nothing here is promised to anybody else.

pub use crate::park::raw::{wait, wait_cancellably, wait_timeout, wake};
pub use crate::sync::spin::spin_for;
pub use crate::sys::process::PerProcess;
pub use crate::task::Event;
pub use crate::task::cancel::cancel_reason;
pub use crate::task::step::{
    StepKind, atomic_step, atomic_step_in_drop, choose, describe_next_step, is_exploring,
    outside_exploration, record_attempt, step, step_in_drop,
};
pub use crate::task::wait_list::{WaitList, WaitNode};
pub use crate::task::wait_reason::{Holder, WaitKind, waiting};

use crate::handle::Thread;
use crate::scheduler;
use crate::task::{Local, Priority, Task};

/// An exploration acts as if it had this many workers: the fewest between which a thread can move.
const EXPLORED_WORKERS: u32 = 2;

/// Whether a lock's holder may be running just now.
pub fn spinning_can_help() -> bool {
    !is_exploring() && scheduler::spinning_can_help()
}

/// The worker under the caller, which it may leave at any moment. A spare's index may exceed
/// [`worker_count`].
pub fn worker_index() -> Option<usize> {
    choose(EXPLORED_WORKERS).map(|index| index as usize).or_else(scheduler::worker_index)
}

/// How many threads can run at once beside the caller, itself included.
pub fn worker_count() -> usize {
    if is_exploring() { EXPLORED_WORKERS as usize } else { scheduler::worker_count() }
}

/// The greater of the thread's own priority and the one that it has been lent.
pub fn effective_priority(thread: &Thread) -> Priority {
    thread.0.priority()
}

/// The caller's [`effective_priority`].
#[inline]
pub fn current_priority() -> Priority {
    Local::get().with_task(Task::priority).unwrap_or_default()
}

/// Replaces the priority that `thread` has been lent.
pub fn lend_priority(thread: &Thread, priority: Option<Priority>) {
    let before = thread.0.priority();
    if thread.0.lent_priority().set(priority.unwrap_or(Priority::Lowest))
        && thread.0.priority() != before
    {
        scheduler::on_priority_change(&thread.0);
    }
}
