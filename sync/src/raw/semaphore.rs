//! The semaphore protocol: first come, first served, with a release that takes no lock.
//!
//! A signal handler may release, so a release cannot touch the queue. It adds to the count, changes
//! `sequence` and wakes the threads parked on that. The front waiter parks there, and when woken
//! grants permits to the queue, itself first. Every other waiter parks on an event of its own.
//!
//! | Part of `state` | Meaning |
//! |---|---|
//! | `QUEUED` | There are waiters, so permits are taken only under the queue's lock, in order. |
//! | `PARKED` | The front waiter lacks permits, and the next release must wake it. |
//! | the rest | The permits. |
//!
//! A front waiter that is displaced by a more urgent one stays parked on `sequence`. That is sound
//! because it can get no permits before another release, which wakes all who are parked there.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{mem, ptr};

use super::deadline::Deadline;
use super::lock::Lock;
use crate::shim::{self, AtomicU32, AtomicUsize, Event, WaitList, WaitNode, const_fn};

const QUEUED: usize = 1;
const PARKED: usize = 2;
const ONE_PERMIT: usize = 4;

pub(crate) const MAX_PERMITS: usize = usize::MAX / ONE_PERMIT;

/// A request's status: its thread is running or parked on `sequence`, and will check the queue.
const POLLING: u32 = 0;
/// A request's status: its thread waits on its event, until it is at the front or has its permits.
const WAITING: u32 = 1;
/// A request's status: it has its permits, and has left the queue.
const GRANTED: u32 = 2;

struct Request {
    permits: usize,
    status: AtomicU32,
    /// Notified, under the queue's lock, by whoever takes `status` out of `WAITING`.
    event: Event,
}

pub(crate) struct RawSemaphore {
    state: AtomicUsize,
    sequence: AtomicU32,
    queue: Lock<WaitList<Request>>,
}

impl RawSemaphore {
    const_fn! {
        /// `permits`, here and below, is at most [`MAX_PERMITS`].
        pub(crate) fn new(permits: usize) -> Self {
            Self {
                state: AtomicUsize::new(permits * ONE_PERMIT),
                sequence: AtomicU32::new(0),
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
            (state & !PARKED).checked_add(permits * ONE_PERMIT)
        }) else {
            return false;
        };
        if before & PARKED != 0 {
            self.sequence.fetch_add(1, Release);
            shim::wake(&self.sequence, usize::MAX);
        }
        true
    }

    /// Takes `permits` if there are enough and nobody waits. Either way it returns the state.
    #[inline]
    pub(crate) fn try_acquire_fast(&self, permits: usize) -> Result<usize, usize> {
        self.state.fetch_update(Acquire, Relaxed, |state| {
            if state & QUEUED == 0 { state.checked_sub(permits * ONE_PERMIT) } else { None }
        })
    }

    #[inline]
    pub(crate) fn acquire(&self, permits: usize, deadline: &mut Deadline) -> bool {
        match self.try_acquire_fast(permits) {
            Ok(_) => true,
            Err(_) if permits == 0 => true,
            Err(state) if deadline.is_now() && state / ONE_PERMIT < permits => false,
            Err(_) => self.acquire_contended(permits, deadline),
        }
    }

    #[cold]
    fn acquire_contended(&self, permits: usize, deadline: &mut Deadline) -> bool {
        let request = Request { permits, status: AtomicU32::new(POLLING), event: Event::new() };
        let node = WaitNode::new(request, shim::current_priority());
        let Request { status, event, .. } = &node.payload;
        let dequeue = DequeueGuard { semaphore: self, node: &node };

        let mut queue = self.queue.lock();
        // SAFETY: the node is new, so in no list. It stays in this frame until `grant` has finished
        // with it, or until `dequeue` has removed it under the lock.
        unsafe { queue.push(&node) };
        loop {
            let sequence = self.sequence.load(Acquire);
            self.grant(&mut queue);
            if status.load(Relaxed) == GRANTED {
                break;
            }
            let in_front = queue.front().is_some_and(|front| ptr::eq(front, &node.payload));
            status.store(if in_front { POLLING } else { WAITING }, Relaxed);
            event.reset();
            drop(queue);

            let in_time = if in_front {
                deadline.wait(&self.sequence, sequence)
            } else {
                deadline.wait_for(event)
            };
            if !in_time {
                drop(dequeue);
                return status.load(Acquire) == GRANTED;
            } else if status.load(Acquire) == GRANTED {
                break;
            }
            queue = self.queue.lock();
        }
        mem::forget(dequeue);
        true
    }

    /// Grants permits in order while they last. The first waiter that is left is woken if need be,
    /// so that it parks on `sequence`.
    fn grant(&self, queue: &mut WaitList<Request>) {
        while let Some(front) = queue.front() {
            if !self.take_or_set_parked(front.permits) {
                if front.status.swap(POLLING, Relaxed) == WAITING {
                    front.event.notify();
                }
                return;
            }
            let Some(request) = queue.pop() else { return };
            // SAFETY: the request is alive until its thread leaves. A `POLLING` one leaves on seeing
            // `GRANTED`, and the swap is then our last access. A `WAITING` one needs its event
            // notified too. One that times out or unwinds needs the queue's lock, which we hold.
            unsafe {
                if (*request).status.swap(GRANTED, Release) == WAITING {
                    (*request).event.notify();
                }
            }
        }
        self.state.fetch_and(!(QUEUED | PARKED), Relaxed);
    }

    /// Takes `permits`, or else sets `PARKED`. It is one atomic update, so that no release can fall
    /// between finding too few permits and asking to be woken.
    fn take_or_set_parked(&self, permits: usize) -> bool {
        let cost = permits * ONE_PERMIT;
        self.state
            .fetch_update(AcqRel, Relaxed, |state| {
                Some(state.checked_sub(cost).unwrap_or(state | PARKED) | QUEUED)
            })
            .is_ok_and(|before| before >= cost)
    }
}

/// Removes a request from this semaphore's queue on a time-out or an unwind.
struct DequeueGuard<'a> {
    semaphore: &'a RawSemaphore,
    node: &'a WaitNode<Request>,
}

impl Drop for DequeueGuard<'_> {
    fn drop(&mut self) {
        let mut queue = self.semaphore.queue.lock();
        // SAFETY: the node was only ever in this list.
        unsafe { queue.remove(self.node) };
        // A large request may have been holding up smaller ones.
        self.semaphore.grant(&mut queue);
    }
}
