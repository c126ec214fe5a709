//! How an OS thread waits. One that has waited for a while checks for a deadlock itself, since
//! there may be no runtime to do so.

use std::cell::Cell;

use crate::inspect::check_deadlocks;
use crate::scheduler;
use crate::sys::{self, NEVER, Nanos};
use crate::task::{Event, Local, cancel, os_waiters};
use crate::tuning::{DEADLOCK_CHECK_INTERVAL, NESTED_WAIT};

thread_local!(static IS_CHECKING: Cell<bool> = const { Cell::new(false) });

/// Blocks the OS thread until `event` is notified (true) or `deadline` passes.
#[inline(never)]
pub(crate) fn sleep_os_thread(event: &Event, deadline: Nanos) -> bool {
    if Local::get().is_in_runtime() || scheduler::is_green() {
        return event.sleep(deadline);
    }
    if IS_CHECKING.get() {
        // The check allocates, and the allocator's lock may be the very one that this thread is
        // already queued for. The wake-up would go there, so this wait ends early and tries again.
        return event.sleep(deadline.min(sys::now() + NESTED_WAIT));
    }
    os_waiters::while_listed(event, deadline != NEVER, || {
        if deadline == NEVER { check_until_notified(event) } else { event.sleep(deadline) }
    })
}

/// The intervals double, so that a long wait costs next to nothing. The checks never stop, since a
/// deadlock can begin unnoticed, as when another OS thread ends.
fn check_until_notified(event: &Event) -> bool {
    let (mut since, mut interval) = (sys::now(), DEADLOCK_CHECK_INTERVAL);
    let mut next = since + interval;
    while !event.sleep(next) {
        if cancel::ends_wait_on(event) {
            return false;
        }
        IS_CHECKING.set(true);
        next = check_deadlocks(since).unwrap_or_else(|| {
            (since, interval) = (sys::now() + interval, interval.saturating_mul(2));
            sys::now().saturating_add(interval)
        });
        IS_CHECKING.set(false);
    }
    true
}
