//! The hooks for waiting for a child. Their pointers are null or writable, by libc's contract.

use libc::{c_int, c_long, id_t, idtype_t, pid_t, rusage, siginfo_t, ssize_t};

use super::cancel::CancelCheck;
use super::descriptor::Descriptor;
use super::dispatch;
use super::green::child::{self, Awaited};
use crate::arch::syscall;

/// The options that only say which kinds of child count.
const KINDS: c_int = libc::__WALL | libc::__WCLONE;

/// # Safety
/// Each pointer must be null or writable.
unsafe fn green_wait4(
    id: pid_t,
    status: *mut c_int,
    options: c_int,
    usage: *mut rusage,
) -> Option<c_long> {
    let awaited = if id > 0 && options & !KINDS == 0 { Awaited::Id(id) } else { Awaited::Other };
    let call = |added: c_int| {
        let arguments = [id as usize, status as usize, (options | added) as usize, usage as usize];
        // SAFETY: the kernel writes only through the two pointers.
        Some(unsafe { syscall(libc::SYS_wait4, arguments) }).filter(|&result| result != 0)
    };
    (options & libc::WNOHANG == 0).then(|| child::wait(awaited, call))?
}

/// # Safety
/// `info` must be null or writable.
unsafe fn green_waitid(
    kind: idtype_t,
    id: id_t,
    info: *mut siginfo_t,
    options: c_int,
) -> Option<c_long> {
    let awaited = match kind {
        _ if options & !(KINDS | libc::WNOWAIT) != libc::WEXITED => Awaited::Other,
        libc::P_PID => Awaited::Id(id as pid_t),
        libc::P_PIDFD => Awaited::Pidfd(Descriptor(id as c_int)),
        _ => Awaited::Other,
    };
    // SAFETY: the kernel writes only through `info`, where it always sets the id if it succeeds.
    let call = |added: c_int| unsafe {
        let arguments = [kind as usize, id as usize, info as usize, (options | added) as usize];
        Some(syscall(libc::SYS_waitid, arguments))
            .filter(|&result| result != 0 || (*info).si_pid() != 0)
    };
    (options & libc::WNOHANG == 0 && !info.is_null()).then(|| child::wait(awaited, call))?
}

hooks! {
    on_workers;

    fn wait(status: *mut c_int) -> pid_t {
        // SAFETY: see the top of this file.
        unsafe { dispatch(&wait::HOOK, CancelCheck::NONE, || green_wait4(-1, status, 0, std::ptr::null_mut()), || wait::next(status) as ssize_t) as pid_t }
    }

    fn waitpid(id: pid_t, status: *mut c_int, options: c_int) -> pid_t {
        // SAFETY: see the top of this file.
        unsafe {
            dispatch(&waitpid::HOOK, CancelCheck::NONE, || green_wait4(id, status, options, std::ptr::null_mut()), || waitpid::next(id, status, options) as ssize_t) as pid_t
        }
    }

    fn wait4(id: pid_t, status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t {
        // SAFETY: see the top of this file.
        unsafe { dispatch(&wait4::HOOK, CancelCheck::NONE, || green_wait4(id, status, options, usage), || wait4::next(id, status, options, usage) as ssize_t) as pid_t }
    }

    fn waitid(kind: idtype_t, id: id_t, info: *mut siginfo_t, options: c_int) -> c_int {
        // SAFETY: see the top of this file.
        unsafe { dispatch(&waitid::HOOK, CancelCheck::NONE, || green_waitid(kind, id, info, options), || waitid::next(kind, id, info, options) as ssize_t) as c_int }
    }
}
