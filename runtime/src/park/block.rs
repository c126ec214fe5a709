//! Waits on a [`Parker`] and ends such a wait, for either kind of thread.

use std::ptr::NonNull;

use super::os_waits;
use crate::director::{self};
use crate::local::NoPreempt;
use crate::parker::{Found, Parker};
use crate::scheduler;
use crate::sys::{self, AT_ONCE, Nanos};
use crate::task::Task;

/// Waits until the open `parker` is closed (true), or `deadline` passes and it is still open.
#[inline]
pub(crate) fn block(parker: &Parker, deadline: Nanos) -> bool {
    if parker.is_closed() || deadline == AT_ONCE {
        parker.is_closed()
    } else if let Some(woken) = director::with(|director| director.block(parker, deadline)) {
        woken
    } else if scheduler::can_switch() {
        scheduler::suspend(parker, deadline);
        parker.conclude()
    } else {
        os_waits::sleep(parker, deadline)
    }
}

/// Closes `parker`, wakes the thread that waits on it, and says whether it was open.
///
/// # Safety
/// `parker` must be alive until it is closed. If a green thread is parked on it, `waiter` must
/// return that thread's task; it is called only then.
#[inline]
pub(crate) unsafe fn unblock(
    parker: NonNull<Parker>,
    waiter: impl FnOnce() -> *mut Task,
    guard: &NoPreempt,
) -> bool {
    // SAFETY: it is alive now. Once it is closed a running waiter may free it, so only its address
    // is used afterwards.
    let (word, found): (*const std::sync::atomic::AtomicU32, Found) =
        unsafe { (parker.as_ref().word(), parker.as_ref().close()) };
    match found {
        Found::Nobody => return false,
        Found::Running => {}
        Found::Os => sys::futex_wake(word),
        // SAFETY: we took the parker out of its committed state, and the caller names its thread.
        Found::Green => unsafe { scheduler::resume(NonNull::new_unchecked(waiter()), guard) },
    }
    true
}
