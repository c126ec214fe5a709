//! Keeps `setuid` and its kin working.
//!
//! glibc has every thread repeat such a call in a signal handler, which then marks the block under
//! the thread pointer as done. On a worker that may be a green thread's block, and the caller would
//! wait for ever for the worker's own. So that handler is run under the worker's thread pointer.

use std::ffi::c_void;
use std::sync::atomic::{AtomicUsize, Ordering};

use libc::{c_int, siginfo_t};

use crate::arch::{syscall, thread_pointer};
use crate::scheduler;
use crate::sys::signals::{self, SETXID};
use crate::tls::under_thread_pointer;

/// `struct sigaction` as the kernel has it; glibc's own call refuses this signal.
#[repr(C)]
#[derive(Default)]
struct KernelAction {
    handler: usize,
    flags: u64,
    restorer: usize,
    mask: u64,
}

static GLIBC_HANDLER: AtomicUsize = AtomicUsize::new(0);

/// glibc installs its handler along with a process's second thread, which the self-check has made.
pub(super) fn wrap_handler() {
    let mut action = KernelAction::default();
    // SAFETY: the kernel reads or writes one `KernelAction`, whose new handler calls the old.
    unsafe {
        syscall(
            libc::SYS_rt_sigaction,
            [SETXID as usize, 0, &raw mut action as usize, size_of::<u64>()],
        );
        // A forked child has it wrapped already.
        if action.handler > libc::SIG_IGN && action.handler != on_setxid as *const () as usize {
            GLIBC_HANDLER.store(action.handler, Ordering::Release);
            // No other handler may run under the borrowed thread pointer.
            action = KernelAction {
                handler: on_setxid as *const () as usize,
                mask: signals::ALL,
                ..action
            };
            syscall(
                libc::SYS_rt_sigaction,
                [SETXID as usize, &raw const action as usize, 0, size_of::<u64>()],
            );
        }
    }
}

/// # Safety
/// Only the kernel may call it, once `GLIBC_HANDLER` is set.
unsafe extern "C" fn on_setxid(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);
    let workers = scheduler::worker_thread_pointer().unwrap_or_else(thread_pointer);
    // SAFETY: the worker's own block is idle while a green thread runs on it, and our action blocks
    // the program's signals.
    unsafe {
        let handler: Handler = std::mem::transmute(GLIBC_HANDLER.load(Ordering::Acquire));
        under_thread_pointer(workers, &mut || handler(signal, info, context));
    }
}
