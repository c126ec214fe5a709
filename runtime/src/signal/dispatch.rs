//! The handlers that the kernel calls, and how they pass a signal on to the program.

use std::ffi::c_void;

use libc::{c_int, c_long, sighandler_t, siginfo_t};

use super::actions::{action, entry, preempt_signal};
use super::interrupted_stack::on_interrupted_stack;
use super::{executable_stack, overflow};
use crate::arch::{self, Interrupted};
use crate::scheduler;
use crate::sys::signals::{self, bit, bits_of};
use crate::sys::{self, unwind};
use crate::task::Pinned;

/// The calls that block, and that `SA_RESTART` decides about.
const INTERRUPTIBLE: [c_long; 16] = [
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_openat,
    libc::SYS_wait4,
    libc::SYS_waitid,
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_connect,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_sendto,
    libc::SYS_sendmsg,
    libc::SYS_flock,
    libc::SYS_mq_timedreceive,
];

/// A call that is about to be made again looks just like one that restarts. So only those may be
/// failed whose callers expect `EINTR`.
fn is_interruptible(call: c_long, operation: c_int) -> bool {
    match call {
        libc::SYS_futex => [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET]
            .contains(&(operation & libc::FUTEX_CMD_MASK)),
        libc::SYS_fcntl => [libc::F_SETLKW, libc::F_OFD_SETLKW].contains(&operation),
        _ => INTERRUPTIBLE.contains(&call) || arch::LEGACY_BLOCKING_CALLS.contains(&call),
    }
}

/// Stands in for the program's handler of a signal that is not reserved.
///
/// # Safety
/// Only the kernel may call it.
pub(super) unsafe extern "C-unwind" fn on_wrapped(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the kernel called us for this signal, so the table holds a handler for it. It passes
    // the context whatever the action's flags.
    unsafe {
        match unwind::recovery_point().filter(|_| signal == libc::SIGBUS) {
            Some(point) => Interrupted::new(context).recover(point),
            None => call(entry(signal).handler(), signal, info, context),
        }
    }
}

/// Handles the preemption signal and `SIGSEGV`.
///
/// # Safety
/// Only the kernel may call it, with all signals blocked.
pub(super) unsafe extern "C-unwind" fn on_reserved(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut c_void,
) {
    // SAFETY: the kernel passes valid pointers to a handler with `SA_SIGINFO`.
    unsafe {
        if signal == libc::SIGSEGV {
            overflow::abort_if_overflow(&*info);
            if let Some(point) = unwind::recovery_point().filter(|_| (*info).si_code > 0) {
                return Interrupted::new(context).recover(point);
            } else if executable_stack::allow(&*info, Interrupted::new(context).instruction()) {
                return;
            }
        } else if scheduler::is_preempt_request(&*info) {
            return scheduler::on_preempt_request(Interrupted::new(context));
        }
        pass_on(signal, info, context);
    }
}

/// # Safety
/// `handler` must be the program's handler for `signal`, and the rest what the kernel passed.
unsafe fn call(handler: sighandler_t, signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // On other threads a handler is free to `longjmp` away, so they keep no count of it.
    let _pinned = scheduler::is_green().then(Pinned::new);
    type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);
    // SAFETY: a handler that takes one argument ignores the registers that hold the other two.
    unsafe { std::mem::transmute::<sighandler_t, Handler>(handler)(signal, info, context) }
}

/// Does for a reserved signal what the kernel would have done with the program's action.
///
/// # Safety
/// The arguments must be what the kernel passed.
unsafe fn pass_on(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let theirs = entry(signal);
    let (handler, flags) = (theirs.handler(), theirs.flags());
    // SAFETY: both pointers are the kernel's, and valid until this handler returns.
    let (code, mut interrupted) = unsafe { ((*info).si_code, Interrupted::new(context)) };
    let is_fault = signal == libc::SIGSEGV && code > 0;
    if handler == libc::SIG_DFL || handler == libc::SIG_IGN {
        if is_fault || (handler == libc::SIG_DFL && signal != libc::SIGURG) {
            // It arrives again, and ends the process, as soon as this handler returns.
            // SAFETY: the default action has no handler.
            unsafe { signals::sigaction(signal, Some(&action(libc::SIG_DFL, 0, 0))) };
            signals::send(sys::thread_id(), signal, 0);
        }
        return;
    }
    if flags & libc::SA_RESETHAND != 0 {
        theirs.reset_handler();
    }
    // Our own action restarts calls, which a program that uses `alarm` as a time-out does not want.
    if flags & libc::SA_RESTART == 0
        && interrupted
            .restarting_call()
            .is_some_and(|call| is_interruptible(call, interrupted.second_argument() as c_int))
    {
        // SAFETY: `restarting_call` has just found a call, whose callers expect `EINTR`.
        unsafe { interrupted.break_call() };
    }
    let own = if flags & libc::SA_NODEFER == 0 { bit(signal) } else { 0 };
    let preemption = if scheduler::is_green() { bit(preempt_signal()) } else { 0 };
    let theirs = theirs.mask() & signals::ALL;
    let mask = bits_of(interrupted.signal_mask()) | theirs | own | preemption;
    let handle = || {
        signals::set_mask(mask);
        // SAFETY: `handler` is the table's for `signal`, and the rest is what the kernel passed.
        unsafe { call(handler, signal, info, context) }
    };
    // A worker's alternate stack is roomy, where a green stack may not be.
    if flags & libc::SA_ONSTACK != 0 || scheduler::worker_thread_pointer().is_some() {
        return handle();
    }
    // SAFETY: our action blocks all signals, and only `handle` changes that.
    unsafe {
        on_interrupted_stack(interrupted.alternate_stack(), interrupted.stack_pointer(), &handle)
    }
}
