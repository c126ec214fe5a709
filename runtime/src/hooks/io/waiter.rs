//! The waiting that one blocking call does between its attempts.
//!
//! As in the kernel, the descriptor's mode and timeout are read once for the whole call. A waiter
//! never spins: where epoll's idea of readiness is not the call's, it falls back on a timer.

use std::time::Duration;

use libc::{c_int, c_long, c_short};

use super::conversation;
use super::descriptor::Descriptor;
use crate::label::{Nature, WaitKind, labelled};
use crate::park::block::block;
use crate::parker::Parker;
use crate::scheduler::{self, Interest};
use crate::sys::raw::failure;
use crate::sys::{self, AT_ONCE, NEVER, Nanos};

/// Pauses on the timer double from the first, which is about what a lost race needs to settle, to
/// the longest, at which a stalled thread costs next to nothing.
const FIRST_PAUSE: Nanos = 16_000;
const LONGEST_PAUSE: Nanos = 64_000_000;

/// The world outside can end such a wait, so it is never part of a deadlock.
static IO: WaitKind = WaitKind { noun: "I/O", nature: Nature::External };

pub(super) const WOULD_BLOCK: c_long = failure(libc::EAGAIN);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    In,
    Out,
}

/// What to do after an attempt that would have blocked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Advice {
    Retry,
    /// The descriptor is non-blocking, or the call's time is up.
    GiveUp,
    /// Only the blocking form of the call can tell the result.
    Block,
}

/// How long a call may wait.
#[derive(Clone, Copy)]
struct Terms {
    /// `None` for what is not a socket, or does not block at all.
    timeout: Option<Duration>,
    deadline: Nanos,
}

impl Terms {
    fn starting_now(timeout: Option<Duration>) -> Terms {
        let limit = timeout.filter(|timeout| !timeout.is_zero());
        Terms { timeout, deadline: limit.map_or(NEVER, sys::deadline_after) }
    }
}

pub(super) struct Waiter {
    pub(super) descriptor: Descriptor,
    pub(super) direction: Direction,
    terms: Option<Terms>,
    is_unix_socket: Option<bool>,
    /// Whether it has waited since the call last got anywhere.
    has_waited: bool,
    pause: Nanos,
}

impl Waiter {
    /// Asks the kernel nothing yet, since most calls never wait.
    #[inline]
    pub(super) fn new(descriptor: Descriptor, direction: Direction) -> Waiter {
        let (terms, is_unix_socket) = (None, None);
        Waiter { descriptor, direction, terms, is_unix_socket, has_waited: false, pause: 0 }
    }

    fn terms(&mut self) -> Terms {
        *self.terms.get_or_insert_with(|| {
            if !self.descriptor.is_blocking() {
                return Terms { timeout: None, deadline: AT_ONCE };
            }
            Terms::starting_now(self.descriptor.timeout(match self.direction {
                Direction::In => libc::SO_RCVTIMEO,
                Direction::Out => libc::SO_SNDTIMEO,
            }))
        })
    }

    pub(super) fn is_blocking(&mut self) -> bool {
        self.terms().deadline != AT_ONCE
    }

    pub(super) fn is_blocking_socket(&mut self) -> bool {
        self.terms().timeout.is_some()
    }

    pub(super) fn is_unix_socket(&mut self) -> bool {
        self.is_blocking_socket()
            && *self.is_unix_socket.get_or_insert_with(|| self.descriptor.is_unix_socket())
    }

    fn writes_to_unix_socket(&mut self) -> bool {
        self.direction == Direction::Out && self.is_unix_socket()
    }

    fn is_out_of_time(&mut self) -> bool {
        let deadline = self.terms().deadline;
        deadline == AT_ONCE || (deadline != NEVER && sys::now() >= deadline)
    }

    /// Notes that some bytes have been moved.
    pub(super) fn note_progress(&mut self) {
        (self.has_waited, self.pause) = (false, 0);
        // TCP's timeout is for the whole write, and a Unix socket's for each piece of it.
        if self.writes_to_unix_socket() {
            self.terms = Some(Terms::starting_now(self.terms().timeout));
        }
    }

    /// Repeats `attempt` until it no longer would block, or the call may wait no more. A `None`
    /// from it, as from this, asks for the plain call.
    #[inline]
    pub(super) fn persist(
        &mut self,
        mut attempt: impl FnMut() -> Option<c_long>,
    ) -> Option<c_long> {
        loop {
            let result = attempt()?;
            if result != WOULD_BLOCK {
                return Some(result);
            }
            match self.wait() {
                Advice::Retry => {}
                Advice::GiveUp => return Some(WOULD_BLOCK),
                Advice::Block => return None,
            }
        }
    }

    /// Parks until the descriptor may be ready.
    pub(super) fn wait(&mut self) -> Advice {
        if self.direction == Direction::In {
            conversation::note_empty_read(self.is_blocking());
        }
        if self.is_out_of_time() {
            return Advice::GiveUp;
        }
        let events = match self.direction {
            Direction::In => libc::POLLIN | libc::POLLRDHUP,
            Direction::Out => libc::POLLOUT,
        };
        if std::mem::replace(&mut self.has_waited, true) {
            match self.descriptor.ready_for(events) {
                0 => self.pause = 0,
                // A datagram socket that is shut down ends a blocking read, but fails any other.
                ready if ready & libc::POLLRDHUP != 0 => return Advice::Block,
                // Ready, but not for this call: its error queue is not empty, say, or the datagram
                // is for a full Unix socket that it is not connected to.
                _ => return self.pause(),
            }
        }
        let mut deadline = self.terms().deadline;
        if self.writes_to_unix_socket() {
            // A full Unix socket reports no event when it is shut down in that direction alone.
            deadline = deadline.min(sys::now() + LONGEST_PAUSE);
        }
        match park(&[interest(self.descriptor.0, events)], deadline) {
            Ok(_) => Advice::Retry,
            Err(_) => Advice::Block,
        }
    }

    /// Parks for a while, where no event will say when to try again.
    pub(super) fn pause(&mut self) -> Advice {
        if self.is_out_of_time() {
            return Advice::GiveUp;
        }
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        let deadline = self.terms().deadline.min(sys::now() + self.pause);
        labelled(&IO, 0, None, None, || block(&Parker::opened(), deadline));
        Advice::Retry
    }
}

/// `events` are `poll`'s, which epoll numbers alike.
pub(super) fn interest(descriptor: c_int, events: c_short) -> Interest {
    Interest::new(descriptor, u32::from(events as u16))
}

/// Parks on the poller. Starting that allocates and may wait, neither of which may show in `errno`.
pub(super) fn park(interests: &[Interest], deadline: Nanos) -> Result<bool, c_int> {
    keeping_errno(|| labelled(&IO, 0, None, None, || scheduler::wait_for_io(interests, deadline)))
}

pub(super) fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: it is the calling thread's own, and moves with it.
    unsafe {
        let before = *libc::__errno_location();
        let result = work();
        *libc::__errno_location() = before;
        result
    }
}
