//! The handler by which a signal of the program's choice asks for a dump of all threads.

use libc::{c_int, sighandler_t};

use super::actions::{action, replace_action};
use crate::task::Event;

/// Notified whenever the signal comes. Only an OS thread may wait on it.
pub(crate) static REQUESTED: Event = Event::new();

extern "C" fn on_signal(_: c_int) {
    REQUESTED.wake_os_thread();
}

pub(crate) fn handler() -> sighandler_t {
    on_signal as *const () as sighandler_t
}

/// Returns false if `signal` cannot be caught.
pub(crate) fn install(signal: c_int) -> bool {
    // SAFETY: the handler only changes an atomic and wakes a futex, which is sound at any moment.
    unsafe { replace_action(signal, Some(action(handler(), 0, libc::SA_RESTART))) }.is_some()
}
