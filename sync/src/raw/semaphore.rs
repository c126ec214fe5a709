//! The semaphore protocol: first come, first served, with a release that takes no lock.
//!
//! A signal handler may release, so a release cannot touch the queue. It adds to the count and
//! rings a bell. The waiter at the front listens for the bell, and then serves the queue itself.
//!
//! | Part of `state` | Meaning |
//! |---|---|
//! | `QUEUED` | There are waiters, so permits are taken only under the queue's lock, in order. |
//! | `LISTENING` | The front waiter lacks permits, and the next release must ring. |
//! | the rest | The permits. |
//!
//! A front waiter that is displaced by a more urgent one stays parked on the bell. That is sound
//! because it cannot be served before another release, and a ring wakes every listener.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{mem, ptr};

use super::deadline::Deadline;
use super::lock::Lock;
use crate::shim::{self, AtomicU32, AtomicUsize, Event, WaitList, WaitNode, const_fn};

const QUEUED: usize = 1;
const LISTENING: usize = 2;
const ONE_PERMIT: usize = 4;

pub(crate) const MAX_PERMITS: usize = usize::MAX / ONE_PERMIT;

/// Values of a request's `turn`: its thread will look at the queue without being told to,
const ALERT: u32 = 0;
/// waits for its nudge until it reaches the front,
const BEHIND: u32 = 1;
/// or has its permits.
const SERVED: u32 = 2;

struct Request {
    permits: usize,
    turn: AtomicU32,
    /// Given, under the queue's lock, by whoever takes `turn` out of `BEHIND`.
    event: Event,
}

pub(crate) struct RawSemaphore {
    state: AtomicUsize,
    bell: AtomicU32,
    queue: Lock<WaitList<Request>>,
}

impl RawSemaphore {
    const_fn! {
        /// `permits`, here and below, is at most [`MAX_PERMITS`].
        pub(crate) fn new(permits: usize) -> Self {
            Self {
                state: AtomicUsize::new(permits * ONE_PERMIT),
                bell: AtomicU32::new(0),
                queue: Lock::new(WaitList::new()),
            }
        }
    }

    pub(crate) fn available(&self) -> usize {
        self.state.load(Relaxed) / ONE_PERMIT
    }

    /// Returns false, and adds nothing, if the count would overflow.
    #[inline]
    pub(crate) fn release(&self, permits: usize) -> bool {
        let Ok(before) = self.state.fetch_update(AcqRel, Relaxed, |state| {
            (state & !LISTENING).checked_add(permits * ONE_PERMIT)
        }) else {
            return false;
        };
        if before & LISTENING != 0 {
            self.bell.fetch_add(1, Release);
            shim::wake(&self.bell, usize::MAX);
        }
        true
    }

    /// Takes `permits` if there are enough and nobody waits. Either way it returns the state.
    #[inline]
    pub(crate) fn take_unclaimed(&self, permits: usize) -> Result<usize, usize> {
        self.state.fetch_update(Acquire, Relaxed, |state| {
            if state & QUEUED == 0 { state.checked_sub(permits * ONE_PERMIT) } else { None }
        })
    }

    #[inline]
    pub(crate) fn acquire(&self, permits: usize, deadline: &mut Deadline) -> bool {
        match self.take_unclaimed(permits) {
            Ok(_) => true,
            Err(_) if permits == 0 => true,
            Err(state) if deadline.is_now() && state / ONE_PERMIT < permits => false,
            Err(_) => self.acquire_in_turn(permits, deadline),
        }
    }

    #[cold]
    fn acquire_in_turn(&self, permits: usize, deadline: &mut Deadline) -> bool {
        let request = Request { permits, turn: AtomicU32::new(ALERT), event: Event::new() };
        let node = WaitNode::new(request, shim::current_priority());
        let Request { turn, event, .. } = &node.payload;
        let place = Place { semaphore: self, node: &node };

        let mut queue = self.queue.lock();
        // SAFETY: the node is new, and `place` outlasts its time in the list.
        unsafe { queue.push(&node) };
        loop {
            let heard = self.bell.load(Acquire);
            self.serve(&mut queue);
            if turn.load(Relaxed) == SERVED {
                break;
            }
            let in_front = queue.front().is_some_and(|front| ptr::eq(front, &node.payload));
            turn.store(if in_front { ALERT } else { BEHIND }, Relaxed);
            event.reset();
            drop(queue);

            let in_time =
                if in_front { deadline.wait(&self.bell, heard) } else { deadline.wait_for(event) };
            if !in_time {
                drop(place);
                return turn.load(Acquire) == SERVED;
            } else if turn.load(Acquire) == SERVED {
                break;
            }
            queue = self.queue.lock();
        }
        mem::forget(place);
        true
    }

    /// Gives out permits in order while they last, and has the first unserved waiter listen.
    fn serve(&self, queue: &mut WaitList<Request>) {
        while let Some(front) = queue.front() {
            if !self.take_or_listen(front.permits) {
                if front.turn.swap(ALERT, Relaxed) == BEHIND {
                    front.event.notify();
                }
                return;
            }
            let Some(request) = queue.pop() else { return };
            // SAFETY: the request's thread leaves only once it sees `SERVED`, and if it was behind,
            // has had its nudge too; or else once it gets the queue's lock.
            unsafe {
                if (*request).turn.swap(SERVED, Release) == BEHIND {
                    (*request).event.notify();
                }
            }
        }
        self.state.fetch_and(!(QUEUED | LISTENING), Relaxed);
    }

    /// One step, so that no release falls between finding too few permits and asking for a ring.
    fn take_or_listen(&self, permits: usize) -> bool {
        let cost = permits * ONE_PERMIT;
        self.state
            .fetch_update(AcqRel, Relaxed, |state| {
                Some(state.checked_sub(cost).unwrap_or(state | LISTENING) | QUEUED)
            })
            .is_ok_and(|before| before >= cost)
    }
}

/// A place in the queue, given up on a time-out or an unwind.
struct Place<'a> {
    semaphore: &'a RawSemaphore,
    node: &'a WaitNode<Request>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut queue = self.semaphore.queue.lock();
        // SAFETY: the node was only ever in this list.
        unsafe { queue.remove(self.node) };
        // A large request may have been holding up smaller ones.
        self.semaphore.serve(&mut queue);
    }
}
