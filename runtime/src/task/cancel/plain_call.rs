//! Ends a socket or pipe call in which an OS thread sleeps in the kernel.
//!
//! That takes a signal, which may come just before the call begins. So a timer repeats it until the
//! thread has left the call. Until there is a cancel or a deadline, no system call is added.

use std::os::fd::BorrowedFd;

use libc::{c_int, pthread_t};

use super::{CancelError, LIMITS, Registration, Wait, deadline, is_cancelled, now};
use crate::sys::interrupter::{self, Interrupter};
use crate::sys::{self, NEVER, Nanos, keeping_errno, signals};

pub(super) struct Call {
    os_thread: pthread_t,
    descriptor: c_int,
    is_shielded: bool,
    interrupter: Option<Interrupter>,
}

pub(crate) fn is_socket_or_pipe(descriptor: c_int) -> bool {
    // SAFETY: it is not negative, and is the hook's caller's. If it is not open, the call fails.
    let status =
        || keeping_errno(|| nix::sys::stat::fstat(unsafe { BorrowedFd::borrow_raw(descriptor) }));
    descriptor >= 0
        && status().is_ok_and(|status| {
            matches!(status.st_mode & libc::S_IFMT, libc::S_IFSOCK | libc::S_IFIFO)
        })
}

impl Call {
    pub(super) fn cancel(&mut self) {
        if !self.is_shielded {
            self.interrupt_after(0);
        }
    }

    /// The thread must not be able to leave the call meanwhile.
    fn interrupt_after(&mut self, delay: Nanos) -> bool {
        if self.interrupter.is_none() && is_socket_or_pipe(self.descriptor) {
            // SAFETY: the thread is still in its call.
            self.interrupter = keeping_errno(|| unsafe { Interrupter::new(self.os_thread) });
        }
        self.interrupter.as_ref().map(|interrupter| interrupter.start_after(delay)).is_some()
    }
}

/// Makes a `call` on `descriptor`, for which the caller stays on `os_thread`. If that fails with `EINTR`,
/// the reason beside its result should stand in for the error.
pub(crate) fn interruptibly<R>(
    descriptor: c_int,
    os_thread: pthread_t,
    call: impl FnOnce() -> R,
) -> (R, Option<CancelError>) {
    let is_shielded = LIMITS.get().is_shielded;
    let Some(registration) = Registration::new(Wait::Call(Call {
        os_thread,
        descriptor,
        is_shielded,
        interrupter: None,
    })) else {
        return (call(), None);
    };
    let with_call = |use_it: &dyn Fn(&mut Call) -> bool| {
        registration.with_slot(|slot| match slot {
            Some(Wait::Call(call)) => use_it(call),
            _ => false,
        })
    };
    let left = match deadline() {
        _ if is_cancelled() => 0,
        NEVER => NEVER,
        // An exploration's clock stands still meanwhile.
        deadline => deadline.saturating_sub(now()),
    };
    let ends_at = if left == NEVER { NEVER } else { sys::now().saturating_add(left) };
    // A cancel may have started it for an earlier time already.
    let start = |call: &mut Call| call.interrupter.is_some() || call.interrupt_after(left);
    let mask =
        (left != NEVER && with_call(&start)).then(|| signals::unblock(interrupter::signal_bit()));
    let result = call();
    let is_armed = with_call(&|call| call.interrupter.is_some());
    // This deletes the timer, whose last signal then arrives here and not in a later call.
    drop(registration);
    mask.filter(|mask| mask & interrupter::signal_bit() != 0).map(signals::set_mask);
    let reason = || match is_cancelled() {
        true => Some(CancelError::Cancelled),
        false => (sys::now() >= ends_at).then_some(CancelError::TimedOut),
    };
    (result, is_armed.then(reason).flatten())
}
