//! The fork handler: all that the runtime does in a forked child.
//!
//! A child has only the thread that forked, which goes on as an ordinary OS thread. Each lock or
//! list that another thread may have been using is reset here. All else is left alone, and checks
//! `sys::process` before it is used.

use crate::park::table;
use crate::sys::process;
use crate::task::os_waiters;
use crate::{scheduler, signal, tls};

/// Called once, when the program is loaded.
pub(crate) fn install_handler() {
    // SAFETY: the handler makes only calls that are safe in a child: system calls and `sigaction`.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// # Safety
/// The caller must be the only thread of a forked child.
unsafe extern "C" fn in_child() {
    process::note_fork();
    // SAFETY: there is no other thread.
    unsafe {
        table::reset_in_child();
        os_waiters::reset_in_child();
    }
    scheduler::worker_thread_pointer().into_iter().for_each(tls::unregister_rseq);
    scheduler::reset_in_child();
    signal::restore_in_child();
}
