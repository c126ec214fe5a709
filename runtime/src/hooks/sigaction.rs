//! The hooks by which a program installs signal handlers.

use libc::{c_int, sighandler_t};

use super::fail;
use crate::signal::{action, replace_action};

/// # Safety
/// `handler` must be sound to call whenever the signal comes.
unsafe fn replace_handler(number: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    if handler == libc::SIG_ERR {
        return fail::<isize>(libc::EINVAL) as sighandler_t;
    }
    // SAFETY: the caller vouches for the action's handler.
    unsafe { replace_action(number, Some(action(handler, 0, flags))) }
        .map_or(libc::SIG_ERR, |old| old.sa_sigaction)
}

hooks! {
    fn sigaction(number: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int {
        // SAFETY: by libc's contract the handler is sound, and each pointer is null or valid. They
        // may be equal, so `new` is copied first.
        unsafe {
            let Some(before) = replace_action(number, new.as_ref().copied()) else { return -1 };
            if !old.is_null() {
                old.write(before);
            }
        }
        0
    }

    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        // SAFETY: by libc's contract the handler is sound to call for this signal.
        unsafe { replace_handler(number, handler, libc::SA_RESTART) }
    }

    /// What `signal` is in C that is compiled as strictly standard.
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        // SAFETY: by libc's contract the handler is sound to call for this signal.
        unsafe { replace_handler(number, handler, libc::SA_RESETHAND | libc::SA_NODEFER) }
    }
}
