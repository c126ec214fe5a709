//! How a cancel or a deadline ends a call on a socket or a pipe, in its green form and in its plain one.

use libc::{c_long, pthread_t, size_t, ssize_t};
use nix::errno::Errno;

use super::descriptor::Descriptor;
use crate::hooks::registry::is_on_worker;
use crate::hooks::{fail, forking};
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::{Nanos, failure};
use crate::task::Local;
use crate::task::cancel::{
    CancelError, Until, cancel_reason, interruptibly, is_socket_or_pipe, with_real_deadline,
};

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

    /// Makes the plain `call`, which returns as libc's do.
    #[inline]
    pub(super) fn plain(self, call: impl FnOnce() -> ssize_t) -> ssize_t {
        // The preemption signal would cut a write short, and fail a call that has a timeout.
        let pin = || scheduler::is_green().then(PreemptSignalBlock::before_wait);
        match self.pinned_by(pin, call) {
            (-1, Some(reason)) if Errno::last() == Errno::EINTR => fail(reason.number()),
            (result, _) => result,
        }
    }

    /// Makes a system `call` that might block after all. The thread must be pinned.
    pub(super) fn raw(self, call: impl FnOnce() -> c_long) -> c_long {
        match self.pinned_by(|| (), call) {
            (result, Some(reason)) if result == failure(libc::EINTR) => failure(reason.number()),
            (result, _) => result,
        }
    }

    #[inline]
    fn pinned_by<G, T>(
        self,
        pin: impl FnOnce() -> G,
        call: impl FnOnce() -> T,
    ) -> (T, Option<CancelError>) {
        let Some(descriptor) = self.0.filter(|_| Local::get().task().is_some()) else {
            let _pinned = pin();
            return (call(), None);
        };
        with_real_deadline(|deadline| {
            let _pinned = pin();
            interruptibly(descriptor.0, os_thread(), deadline, call)
        })
    }
}

/// After a fork, std receives the outcome of the child's `exec` in this way, and panics at an error.
#[inline]
pub(super) fn is_outcome_of_exec(descriptor: Descriptor, length: size_t) -> bool {
    forking::take_has_forked()
        && length == 8
        && descriptor.option(libc::SO_TYPE) == Some(libc::SOCK_SEQPACKET)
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
