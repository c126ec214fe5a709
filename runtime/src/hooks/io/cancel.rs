//! How a cancel or a deadline ends a call on a socket or a pipe, in its green form and in its plain one.

use libc::{c_long, pthread_t};
use nix::errno::Errno;

use super::descriptor::Descriptor;
use crate::hooks::fail;
use crate::hooks::registry::is_on_worker;
use crate::scheduler;
use crate::sys::{Nanos, failure};
use crate::task::Local;
use crate::task::cancel::{Until, cancel_reason, interruptibly, is_socket_or_pipe};

/// Holds the descriptor of a call, until that is known to be neither a socket nor a pipe.
#[derive(Clone, Copy)]
pub(super) struct CancelCheck(Option<Descriptor>);

impl CancelCheck {
    pub(super) const NONE: CancelCheck = CancelCheck(None);

    /// Standard output and error are exempt, since `println!` panics at an error.
    #[inline]
    pub(super) fn on(descriptor: Descriptor) -> CancelCheck {
        CancelCheck(
            Some(descriptor)
                .filter(|one| !matches!(one.0, libc::STDOUT_FILENO | libc::STDERR_FILENO)),
        )
    }

    /// For a call that would wait: its raw result, if it must not.
    pub(super) fn failure(&mut self) -> Option<c_long> {
        let reason = self.0.and_then(|_| cancel_reason())?;
        self.0 = self.0.filter(|descriptor| is_socket_or_pipe(descriptor.0));
        self.0.map(|_| failure(reason.number()))
    }

    pub(super) fn or(self, deadline: Nanos) -> Until {
        Until { deadline, is_cancellable: self.0.is_some() }
    }

    /// Makes the plain `call`, during which a green thread must be pinned.
    #[inline]
    pub(super) fn plain<T: From<i8> + PartialEq>(self, call: impl FnOnce() -> T) -> T {
        let Some(descriptor) = self.0.filter(|_| Local::get().task().is_some()) else {
            return call();
        };
        match interruptibly(descriptor.0, os_thread(), call) {
            (result, Some(reason)) if result == T::from(-1) && Errno::last() == Errno::EINTR => {
                fail(reason.number())
            }
            (result, _) => result,
        }
    }
}

fn os_thread() -> pthread_t {
    // SAFETY: the call has no contract.
    let own = unsafe { libc::pthread_self() };
    let moved = |worker: usize| {
        own.wrapping_add(worker.wrapping_sub(crate::arch::thread_pointer()) as pthread_t)
    };
    scheduler::worker_thread_pointer().map_or(own, moved)
}

/// Nobody can cancel an OS thread that has no task.
pub(super) fn is_on_worker_or_cancellable(argument: usize) -> bool {
    is_on_worker(argument) || Local::get().task().is_some()
}
