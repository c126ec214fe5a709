//! The waiting that one blocking call does between its attempts.
//!
//! As in the kernel, the descriptor's mode and timeout are read once for the whole call. A waiter
//! never spins: where epoll's idea of readiness is not the call's, it falls back on a timer.

use std::time::Duration;

use libc::{c_int, c_long, c_short};

use super::cancel::CancelCheck;
use super::descriptor::Descriptor;
use super::leader::{Leader, Role};
use crate::park::block;
use crate::scheduler::{self, Interest, PreemptSignalBlock};
use crate::sys::clock::to_timespec;
use crate::sys::{self, AT_ONCE, NEVER, Nanos, failure, keeping_errno};
use crate::task::Event;
use crate::task::cancel::Until;
use crate::task::step::deadline_after;
use crate::task::wait_reason::{IO, with_wait_reason};
use crate::tuning::{FIRST_IO_PAUSE, LONGEST_IO_PAUSE};

pub(super) const WOULD_BLOCK: c_long = failure(libc::EAGAIN);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    In,
    Out,
}

/// What to do after an attempt that would have blocked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NextStep {
    Retry,
    /// With this result: the descriptor is non-blocking, the call's time is up, or the thread is cancelled.
    GiveUp(c_long),
    /// Only the blocking form of the call can tell the result.
    Block,
}

/// How long a call may wait.
#[derive(Clone, Copy)]
struct Limits {
    /// `None` for what is not a socket, or does not block at all.
    timeout: Option<Duration>,
    deadline: Nanos,
}

impl Limits {
    fn starting_now(timeout: Option<Duration>) -> Limits {
        let limit = timeout.filter(|timeout| !timeout.is_zero());
        Limits { timeout, deadline: limit.map_or(NEVER, deadline_after) }
    }
}

fn has_passed(deadline: Nanos) -> bool {
    deadline == AT_ONCE || (deadline != NEVER && sys::now() >= deadline)
}

pub(super) struct Waiter {
    pub(super) descriptor: Descriptor,
    pub(super) direction: Direction,
    limits: Option<Limits>,
    is_unix_socket: Option<bool>,
    /// Whether it has waited since the call last got anywhere.
    has_waited: bool,
    pause: Nanos,
    /// Whether other threads are thought to wait for the same input.
    is_contended: bool,
    leader: Option<Leader>,
    cancel: CancelCheck,
}

impl Waiter {
    /// Asks the kernel nothing yet, since most calls never wait.
    #[inline]
    pub(super) fn new(descriptor: Descriptor, direction: Direction) -> Waiter {
        let (limits, is_unix_socket) = (None, None);
        Waiter {
            descriptor,
            direction,
            limits,
            is_unix_socket,
            has_waited: false,
            pause: 0,
            is_contended: false,
            leader: None,
            cancel: CancelCheck::on(descriptor),
        }
    }

    /// For a call in which many threads often wait at once. Any other has to find that out.
    pub(super) fn contended(descriptor: Descriptor) -> Waiter {
        Waiter { is_contended: true, ..Waiter::new(descriptor, Direction::In) }
    }

    fn limits(&mut self) -> Limits {
        *self.limits.get_or_insert_with(|| {
            if !self.descriptor.is_blocking() {
                return Limits { timeout: None, deadline: AT_ONCE };
            }
            Limits::starting_now(self.descriptor.timeout(match self.direction {
                Direction::In => libc::SO_RCVTIMEO,
                Direction::Out => libc::SO_SNDTIMEO,
            }))
        })
    }

    pub(super) fn is_blocking(&mut self) -> bool {
        self.limits().deadline != AT_ONCE
    }

    pub(super) fn is_blocking_socket(&mut self) -> bool {
        self.limits().timeout.is_some()
    }

    pub(super) fn is_unix_socket(&mut self) -> bool {
        self.is_blocking_socket()
            && *self.is_unix_socket.get_or_insert_with(|| self.descriptor.is_unix_socket())
    }

    fn writes_to_unix_socket(&mut self) -> bool {
        self.direction == Direction::Out && self.is_unix_socket()
    }

    /// The call's result, if it may wait no more.
    fn failure(&mut self) -> Option<c_long> {
        if has_passed(self.limits().deadline) { Some(WOULD_BLOCK) } else { self.cancel.failure() }
    }

    /// Notes that some bytes have been moved.
    pub(super) fn note_progress(&mut self) {
        (self.has_waited, self.pause, self.leader) = (false, 0, None);
        // TCP's timeout is for the whole write, and a Unix socket's for each piece of it.
        if self.writes_to_unix_socket() {
            self.limits = Some(Limits::starting_now(self.limits().timeout));
        }
    }

    /// Repeats `attempt` until it no longer would block, or the call may wait no more. A `None`
    /// from it, as from this, asks for the plain call.
    #[inline]
    pub(super) fn retry_until_ready(
        &mut self,
        mut attempt: impl FnMut() -> Option<c_long>,
    ) -> Option<c_long> {
        loop {
            let result = attempt()?;
            if result != WOULD_BLOCK {
                return Some(result);
            }
            match self.wait() {
                NextStep::Retry => {}
                NextStep::GiveUp(result) => return Some(result),
                NextStep::Block => return None,
            }
        }
    }

    /// Parks until the descriptor may be ready.
    pub(super) fn wait(&mut self) -> NextStep {
        if let Some(result) = self.failure() {
            return NextStep::GiveUp(result);
        }
        let events = match self.direction {
            Direction::In => libc::POLLIN | libc::POLLRDHUP,
            Direction::Out => libc::POLLOUT,
        };
        if std::mem::replace(&mut self.has_waited, true) {
            match self.descriptor.ready_for(events) {
                0 => (self.pause, self.is_contended) = (0, self.direction == Direction::In),
                // A datagram socket that is shut down ends a blocking read, but fails any other.
                ready if ready & libc::POLLRDHUP != 0 => return NextStep::Block,
                // Ready, but not for this call: its error queue is not empty, say, or the datagram
                // is for a full Unix socket that it is not connected to.
                _ => return self.pause(),
            }
        }
        let mut deadline = self.limits().deadline;
        if self.is_contended
            && !take_lead(&mut self.leader, self.descriptor, self.cancel.or(deadline))
        {
            self.has_waited = false;
            return NextStep::Retry;
        }
        if self.writes_to_unix_socket() {
            // A full Unix socket reports no event when it is shut down in that direction alone.
            deadline = deadline.min(sys::now() + LONGEST_IO_PAUSE);
        }
        match park(&mut [interest(self.descriptor.0, events)], self.cancel.or(deadline)) {
            Ok(_) => NextStep::Retry,
            Err(_) => NextStep::Block,
        }
    }

    /// Parks for a while, where no event will say when to try again.
    pub(super) fn pause(&mut self) -> NextStep {
        if let Some(result) = self.failure() {
            return NextStep::GiveUp(result);
        }
        self.pause = (2 * self.pause).clamp(FIRST_IO_PAUSE, LONGEST_IO_PAUSE);
        let deadline = self.limits().deadline.min(sys::now() + self.pause);
        let (until, event) = (self.cancel.or(deadline), Event::new());
        with_wait_reason(&IO, 0, None, None, || {
            until.wait(&event, |deadline| block(&event, deadline))
        });
        NextStep::Retry
    }
}

/// Whether the caller should wait on the poller now. If not, it has waited behind other threads.
pub(super) fn take_lead(leader: &mut Option<Leader>, descriptor: Descriptor, until: Until) -> bool {
    if leader.is_none() {
        match Leader::follow(descriptor.identity(), until) {
            Role::First(first) => *leader = Some(first),
            Role::Followed(next) => {
                *leader = next;
                return false;
            }
            Role::Alone => {}
        }
    }
    true
}

/// `events` are `poll`'s, which epoll numbers alike.
pub(super) fn interest(descriptor: c_int, events: c_short) -> Interest {
    Interest::new(descriptor, u32::from(events as u16))
}

/// Parks on the poller. Starting that allocates and may wait, neither of which may show in `errno`.
pub(super) fn park(interests: &mut [Interest], until: Until) -> Result<bool, nix::errno::Errno> {
    keeping_errno(|| {
        with_wait_reason(&IO, 0, None, None, || scheduler::wait_for_io(interests, until))
    })
}

/// Repeats a `call` that says how many descriptors are ready, until some are or `deadline` has passed.
///
/// `call` gets the address of a `timespec`, or zero for no timeout. `park` is told whether the thread
/// has waited before. If it returns `None`, the call blocks the worker instead.
pub(super) fn until_ready(
    deadline: Nanos,
    mut cancel: CancelCheck,
    mut call: impl FnMut(usize) -> c_long,
    mut park: impl FnMut(bool, Until) -> Option<bool>,
) -> c_long {
    let mut has_waited = false;
    loop {
        let mut timeout = to_timespec(0);
        let ready = call(&raw mut timeout as usize);
        // The preemption signal fails even a call that does not wait.
        if ready == failure(libc::EINTR) {
            continue;
        } else if ready != 0 || has_passed(deadline) {
            return ready;
        } else if let Some(result) = cancel.failure() {
            return result;
        }
        if keeping_errno(|| park(std::mem::replace(&mut has_waited, true), cancel.or(deadline)))
            .is_none()
        {
            return scheduler::blocking(|| {
                let _blocked = PreemptSignalBlock::if_on_worker();
                timeout = to_timespec(deadline.saturating_sub(sys::now()));
                call(if deadline == NEVER { 0 } else { &raw mut timeout as usize })
            });
        }
    }
}
