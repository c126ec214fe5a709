//! Ends a socket or pipe call in which an OS thread sleeps in the kernel.
//!
//! That takes a signal, which may come just before the call begins. So a timer repeats it until the
//! thread has left the call. Until there is a cancel or a deadline, no system call is added.

use std::os::fd::BorrowedFd;

use libc::{c_int, pthread_t};

use super::{CancelError, LIMITS, Registration, Wait, deadline, is_cancelled};
use crate::sys::interrupter::Interrupter;
use crate::sys::{self, NEVER, Nanos, keeping_errno, signals};
use crate::task::step;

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
    fn interrupt_after(&mut self, delay: Nanos) {
        if self.interrupter.is_none() && is_socket_or_pipe(self.descriptor) {
            // SAFETY: the thread is still in its call.
            self.interrupter = keeping_errno(|| unsafe { Interrupter::new(self.os_thread) });
        }
        self.interrupter.as_ref().inspect(|interrupter| interrupter.start_after(delay));
    }
}

/// Gives `call` the calling thread's deadline by the real clock. The thread must not be pinned yet.
#[inline]
pub(crate) fn with_real_deadline<R>(call: impl FnOnce(Nanos) -> R) -> R {
    let deadline = deadline();
    let Some(virtual_now) = (deadline != NEVER).then(|| step::virtual_time(0)).flatten() else {
        return call(deadline);
    };
    let (left, began) = (deadline.saturating_sub(virtual_now), sys::now());
    let result = call(began.saturating_add(left));
    // In whole milliseconds, so that a call that does not wait leaves the schedule as it is.
    let waited = sys::now() - began;
    let passed = if waited >= left { left } else { waited - waited % 1_000_000 };
    keeping_errno(|| step::with(|hook| hook.pass_time(passed)));
    result
}

/// Makes a `call` on `descriptor`, for which the caller stays on `os_thread`. If that fails with `EINTR`,
/// the reason beside its result should stand in for the error.
pub(crate) fn interruptibly<R>(
    descriptor: c_int,
    os_thread: pthread_t,
    deadline: Nanos,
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
    let with_call = |use_it: &dyn Fn(&mut Call)| {
        registration.with_slot(|slot| {
            let Some(Wait::Call(call)) = slot else { return None };
            use_it(call);
            call.interrupter.as_ref().map(Interrupter::signal_bit)
        })
    };
    let left = match deadline {
        _ if is_cancelled() => 0,
        NEVER => NEVER,
        deadline => deadline.saturating_sub(sys::now()),
    };
    let start = |call: &mut Call| {
        // A cancel may have started it for an earlier time already.
        if call.interrupter.is_none() {
            call.interrupt_after(left);
        }
    };
    let bit = (left != NEVER).then(|| with_call(&start)).flatten();
    let mask = bit.and_then(|bit| Some(signals::unblock(bit)).filter(|mask| mask & bit != 0));
    let result = call();
    let is_armed = with_call(&|_| ()).is_some();
    // This deletes the timer, whose last signal then arrives here and not in a later call.
    drop(registration);
    mask.map(signals::set_mask);
    let reason = || match is_cancelled() {
        true => Some(CancelError::Cancelled),
        false => (sys::now() >= deadline).then_some(CancelError::TimedOut),
    };
    (result, is_armed.then(reason).flatten())
}
