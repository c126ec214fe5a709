//! The queue lock: a guard flag, a queue of parked waiters, and direct hand-off.
//!
//! While anyone waits, `held` stays true, so a newcomer has no gap to slip through.

use fescue_runtime::thread;
use lock_api::{GuardSend, Mutex, RawMutex};

use super::YieldLock;
use crate::raw::deadline::Deadline;
use crate::shim::waiting;
use crate::timed::timed_mutex;
use crate::wait_queue::{TicketCounter, WaitQueue, park_in_queue};

/// Parks its waiters, and hands itself to each strictly in order of arrival, whatever its priority.
///
/// Nobody starves, and waiting costs no processor time. The price is that under contention every
/// acquisition takes a switch.
///
/// # Panics
///
/// A thread that has to wait panics if an announcement from its own `park::setpark` is outstanding.
/// The lock is left as it was.
#[derive(Debug)]
pub struct QueueLock {
    // The flag is held for a few instructions, never across the user's critical section.
    guard: Mutex<YieldLock, State>,
}

#[derive(Debug)]
struct State {
    held: bool,
    tickets: TicketCounter,
    queue: WaitQueue,
}

impl QueueLock {
    #[track_caller]
    fn acquire(&self, deadline: Deadline) -> bool {
        let mut guard = self.guard.lock();
        if !guard.held {
            guard.held = true;
            return true;
        }
        if deadline.has_passed() {
            return false;
        }
        let ticket = guard.tickets.by_arrival();
        // `join` calls setpark under the guard. Any later, and the holder's unpark could be lost.
        let announced = guard.queue.join(ticket);
        waiting("QueueLock", self, || {
            park_in_queue(&mut guard, |state| &mut state.queue, ticket, announced, deadline)
        })
    }
}

// SAFETY: under the guard, a thread either sets `held` or is taken off the queue by the one holder.
unsafe impl RawMutex for QueueLock {
    const INIT: Self = Self {
        guard: Mutex::new(State {
            held: false,
            tickets: TicketCounter::new(),
            queue: WaitQueue::new(),
        }),
    };
    type GuardMarker = GuardSend;

    #[track_caller]
    fn lock(&self) {
        self.acquire(Deadline::Never);
    }

    fn try_lock(&self) -> bool {
        self.acquire(Deadline::Now)
    }

    unsafe fn unlock(&self) {
        let mut guard = self.guard.lock();
        match guard.queue.pop_first() {
            None => guard.held = false,
            // A more urgent waiter would otherwise preempt us, only to find the guard taken.
            Some(next) => thread::without_preemption(|| {
                next.unpark();
                drop(guard);
            }),
        }
    }
}

timed_mutex!(QueueLock);
