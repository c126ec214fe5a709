//! The queue of parked threads in the textbook locks and the monitor, kept under the caller's lock.
//!
//! A waiter has been chosen exactly when its ticket is gone from the queue. Being unparked proves
//! nothing, since any code may unpark any thread. Wakers unpark while they hold the lock, and the
//! waiter takes that lock before it moves on, so a late unpark cannot hit some later park.
//!
//! This exists beside the runtime's intrusive `WaitList` for two reasons. The textbook locks show
//! `setpark` at work, in safe code. And a monitor orders its waiters by tickets that they keep
//! from one queue to the next, where `WaitList` orders only by priority and time of insertion.

use std::cmp::Reverse;
use std::collections::VecDeque;

use fescue_runtime::internal::current_priority;
use fescue_runtime::park::{self, Announcement};
use fescue_runtime::thread::{self, Priority, Thread};
use lock_api::{MutexGuard, RawMutex};

use crate::raw::deadline::Deadline;

/// A waiter's identity and position in a queue. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(Reverse<Priority>, u64);

/// Issues tickets, never the same one twice.
#[derive(Debug)]
pub(crate) struct TicketCounter(u64);

impl TicketCounter {
    pub(crate) const fn new() -> Self {
        Self(0)
    }

    /// A ticket behind every earlier arrival.
    pub(crate) fn by_arrival(&mut self) -> Ticket {
        self.0 += 1;
        Ticket(Reverse(Priority::Normal), self.0)
    }

    /// A ticket behind only those earlier arrivals that are as urgent as the caller.
    pub(crate) fn by_priority(&mut self) -> Ticket {
        Ticket(Reverse(current_priority()), self.by_arrival().1)
    }
}

/// A queued thread. `handle` is what a waker uses to wake it.
#[derive(Debug)]
pub(crate) struct Waiter<H = Thread> {
    pub(crate) ticket: Ticket,
    pub(crate) handle: H,
}

impl Waiter {
    pub(crate) fn unpark(self) {
        park::unpark(&self.handle);
    }
}

/// Waiters, sorted by ticket.
#[derive(Debug)]
pub(crate) struct WaitQueue<H = Thread>(VecDeque<Waiter<H>>);

impl WaitQueue {
    /// Queues the calling thread, and announces that it is about to park.
    pub(crate) fn join(&mut self, ticket: Ticket) -> Announcement {
        // The allocator may park, and `setpark` may panic: both come before the queue changes.
        self.0.reserve(1);
        let handle = thread::current();
        let announced = park::setpark();
        self.insert(Waiter { ticket, handle });
        announced
    }
}

impl<H> WaitQueue<H> {
    pub(crate) const fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(crate) fn insert(&mut self, waiter: Waiter<H>) {
        match self.0.back() {
            Some(last) if last.ticket > waiter.ticket => {
                let (Ok(index) | Err(index)) = self.search(waiter.ticket);
                self.0.insert(index, waiter);
            }
            _ => self.0.push_back(waiter),
        }
    }

    pub(crate) fn pop_first(&mut self) -> Option<Waiter<H>> {
        self.0.pop_front()
    }

    pub(crate) fn pop_last(&mut self) -> Option<Waiter<H>> {
        self.0.pop_back()
    }

    pub(crate) fn remove(&mut self, ticket: Ticket) -> Option<Waiter<H>> {
        self.0.remove(self.search(ticket).ok()?)
    }

    pub(crate) fn contains(&self, ticket: Ticket) -> bool {
        // A waiter that was chosen is usually ahead of the whole queue, which saves the search.
        self.0.front().is_some_and(|first| first.ticket <= ticket) && self.search(ticket).is_ok()
    }

    /// Leaves the queue, and returns false if `ticket` had already been chosen.
    pub(crate) fn withdraw(&mut self, ticket: Ticket) -> bool {
        self.contains(ticket) && self.remove(ticket).is_some()
    }

    pub(crate) fn tickets(&self) -> impl ExactSizeIterator<Item = Ticket> {
        self.0.iter().map(|waiter| waiter.ticket)
    }

    fn search(&self, ticket: Ticket) -> Result<usize, usize> {
        self.0.binary_search_by_key(&ticket, |waiter| waiter.ticket)
    }
}

/// Releases `guard` and parks until `ticket` has gone from the `queue`, then takes `guard` again.
/// At the deadline it leaves the queue and returns false.
pub(crate) fn park_in_queue<R: RawMutex, S>(
    guard: &mut MutexGuard<'_, R, S>,
    queue: impl Fn(&mut S) -> &mut WaitQueue,
    ticket: Ticket,
    mut announced: Announcement,
    mut deadline: Deadline,
) -> bool {
    loop {
        // An unpark between the release and the park is kept, thanks to the announcement.
        MutexGuard::unlocked(guard, || match deadline {
            Deadline::Never => announced.park(),
            _ => _ = announced.park_timeout(deadline.time_left()),
        });
        if !queue(guard).contains(ticket) {
            return true;
        }
        if deadline.has_passed() {
            queue(guard).remove(ticket);
            return false;
        }
        announced = park::setpark();
    }
}
