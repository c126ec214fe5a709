//! The fork handler, and how a forked child gets green threads of its own.
//!
//! A child has only the thread that forked, which goes on as an ordinary OS thread. Each lock or
//! list that another thread may have been using is reset here, or is `PerProcess`. The parent's
//! runtimes, threads and stacks are left alone, and refuse to be used.

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use crate::park::table;
use crate::sys::process::{self, PerProcess, Process};
use crate::task::{cancel, os_waiters, stack_pool, thread_stack};
use crate::{metrics, scheduler, signal, tls};

/// The last child in which the handler has run.
static RESET_IN: AtomicU32 = AtomicU32::new(0);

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
        stack_pool::reset_in_child();
        cancel::reset_in_child();
    }
    scheduler::worker_thread_pointer().into_iter().for_each(tls::unregister_rseq);
    // SAFETY: there is no other thread.
    unsafe { scheduler::reset_in_child() };
    thread_stack::forget_all();
    metrics::stop_tracing_in_child();
    signal::restore_in_child();
    RESET_IN.store(Process::current().0, Relaxed);
}

/// In a forked child, does again what the self-check did for the parent. Does nothing elsewhere.
pub(crate) fn enable_green_threads() -> io::Result<()> {
    static ENABLING: PerProcess<Mutex<()>> = PerProcess::new(Mutex::default);
    let _enabling = ENABLING.lock().unwrap_or_else(PoisonError::into_inner);
    if process::is_forked_child() {
        if !Process(RESET_IN.load(Relaxed)).is_current() {
            return Err(process::forked_error());
        }
        tls::prepare_in_child().map_err(io::Error::other)?;
        process::enable_green_threads();
    }
    Ok(())
}
