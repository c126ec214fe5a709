//! Keeps a scheduler alive for threads that reach it from outside, through one of its tasks.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::scheduler::Scheduler;
use crate::sync::spin::wait_until;
use crate::sync::{PreemptionOff, SpinLock};
use crate::task::{NoPreempt, Runnable, State, Task};

/// Held to reach a scheduler through a thread that may finish at any moment.
static TEARDOWN: SpinLock<()> = SpinLock::new(());

/// Runs `use_it` on the scheduler of `task`, if that is a green thread that has not finished.
pub(in crate::scheduler) fn while_unfinished(
    task: &Task,
    guard: &PreemptionOff,
    use_it: impl FnOnce(&Scheduler),
) {
    let _held = TEARDOWN.lock(guard);
    let scheduler: *const Scheduler = task.green.scheduler().cast();
    if !scheduler.is_null() && !task.green.is(State::Finished) {
        // SAFETY: it has an unfinished thread, so its teardown has yet to take the lock that we hold.
        use_it(unsafe { &*scheduler });
    }
}

/// Runs `use_it` on the scheduler of `thread`, which stays alive even if `thread` then finishes.
pub(in crate::scheduler) fn with_scheduler_of(
    thread: Runnable,
    use_it: impl FnOnce(&Scheduler, Runnable),
) {
    let scheduler: *const Scheduler = thread.green.scheduler().cast();
    // SAFETY: a scheduler outlives its unfinished threads, and then waits until none is in flight.
    unsafe {
        (*scheduler).external.in_flight.fetch_add(1, Relaxed);
        use_it(&*scheduler, thread);
        (*scheduler).external.in_flight.fetch_sub(1, Release);
    }
}

/// For a scheduler whose threads have all finished: waits until nobody is using it as above.
pub(super) fn wait_for_users(scheduler: &Scheduler) {
    drop(TEARDOWN.lock(&NoPreempt::new()));
    wait_until(|| scheduler.external.in_flight.load(Acquire) == 0);
}

/// # Safety
/// No other thread may exist.
pub(in crate::scheduler) unsafe fn reset_teardown() {
    // SAFETY: there is no other thread.
    unsafe { TEARDOWN.reset(()) };
}
