//! The hooks by which a program installs signal handlers.

use libc::{c_int, sighandler_t};

use super::fail;
use crate::signal::replace_action;

fn replace_handler(number: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    if handler == libc::SIG_ERR {
        return fail::<isize>(libc::EINVAL) as sighandler_t;
    }
    // SAFETY: all zeros is the default action.
    let mut new: libc::sigaction = unsafe { std::mem::zeroed() };
    (new.sa_sigaction, new.sa_flags) = (handler, flags);
    replace_action(number, Some(new)).map_or(libc::SIG_ERR, |old| old.sa_sigaction)
}

hooks! {
    fn sigaction(number: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int {
        // SAFETY: each pointer is null or valid. They may be equal, so `new` is copied first.
        unsafe {
            let Some(before) = replace_action(number, new.as_ref().copied()) else { return -1 };
            if !old.is_null() {
                old.write(before);
            }
        }
        0
    }

    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        replace_handler(number, handler, libc::SA_RESTART)
    }

    /// What `signal` is in C that is compiled as strictly standard.
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        replace_handler(number, handler, libc::SA_RESETHAND | libc::SA_NODEFER)
    }
}
