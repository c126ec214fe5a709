//! The hooks by which a program installs signal handlers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, sighandler_t};

use super::fail;
use crate::signal::{action, current_action, install_past_hook, replace_action};
use crate::sys::signals::{LAST, bit};

/// The signals for which `siginterrupt` has asked that `signal` install no restarting handler.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

fn bit_of(number: c_int) -> u64 {
    if (1..=LAST).contains(&number) { bit(number) } else { 0 }
}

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
        let flags = if INTERRUPTING.load(Relaxed) & bit_of(number) == 0 { libc::SA_RESTART } else { 0 };
        // SAFETY: by libc's contract the handler is sound to call for this signal.
        unsafe {
            let theirs = signal::HOOK.next.is_interposed().then(|| install_past_hook(number, || signal::next(number, handler)));
            theirs.flatten().unwrap_or_else(|| replace_handler(number, handler, flags))
        }
    }

    fn siginterrupt(number: c_int, interrupts: c_int) -> c_int {
        let Some(mut own) = current_action(number) else { return -1 };
        if interrupts == 0 {
            INTERRUPTING.fetch_and(!bit_of(number), Relaxed);
            own.sa_flags |= libc::SA_RESTART;
        } else {
            INTERRUPTING.fetch_or(bit_of(number), Relaxed);
            own.sa_flags &= !libc::SA_RESTART;
        }
        // SAFETY: the handler is the one that the signal has.
        unsafe { replace_action(number, Some(own)) }.map_or(-1, |_| 0)
    }

    /// What `signal` is in C that is compiled as strictly standard.
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        // SAFETY: by libc's contract the handler is sound to call for this signal.
        unsafe { replace_handler(number, handler, libc::SA_RESETHAND | libc::SA_NODEFER) }
    }
}
