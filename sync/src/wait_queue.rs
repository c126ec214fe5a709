//! A line of parked threads, kept under some lock of the caller's.
//!
//! A waiter has been chosen exactly when its place is gone from the line. Being unparked proves
//! nothing, since any code may unpark any thread. Wakers unpark while they hold the lock, and the
//! waiter takes that lock before it moves on, so a late unpark cannot hit some later park.

use std::cmp::Reverse;
use std::collections::VecDeque;

use fescue_runtime::internal::current_priority;
use fescue_runtime::park::{self, Announcement};
use fescue_runtime::thread::{self, Priority, Thread};
use lock_api::{MutexGuard, RawMutex};

use crate::raw::deadline::Deadline;

/// A waiter's identity and rank. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(Reverse<Priority>, u64);

/// Deals out places, never the same one twice.
#[derive(Debug)]
pub(crate) struct Places(u64);

impl Places {
    pub(crate) const fn new() -> Self {
        Self(0)
    }

    /// A place behind every earlier arrival.
    pub(crate) fn by_arrival(&mut self) -> Place {
        self.0 += 1;
        Place(Reverse(Priority::Normal), self.0)
    }

    /// A place behind only those earlier arrivals that are as urgent as the caller.
    pub(crate) fn by_priority(&mut self) -> Place {
        Place(Reverse(current_priority()), self.by_arrival().1)
    }
}

/// `handle` is what wakes it.
#[derive(Debug)]
pub(crate) struct Waiter<H = Thread> {
    pub(crate) place: Place,
    pub(crate) handle: H,
}

impl Waiter {
    pub(crate) fn unpark(self) {
        park::unpark(&self.handle);
    }
}

/// Waiters, sorted by place.
#[derive(Debug)]
pub(crate) struct WaitQueue<H = Thread>(VecDeque<Waiter<H>>);

impl WaitQueue {
    /// Puts the calling thread in line, and announces that it is about to park.
    pub(crate) fn join(&mut self, place: Place) -> Announcement {
        // The allocator may park, and `setpark` may panic: both come before the line changes.
        self.0.reserve(1);
        let handle = thread::current();
        let announced = park::setpark();
        self.insert(Waiter { place, handle });
        announced
    }
}

impl<H> WaitQueue<H> {
    pub(crate) const fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(crate) fn insert(&mut self, waiter: Waiter<H>) {
        match self.0.back() {
            Some(last) if last.place > waiter.place => {
                let (Ok(index) | Err(index)) = self.search(waiter.place);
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

    pub(crate) fn remove(&mut self, place: Place) -> Option<Waiter<H>> {
        self.0.remove(self.search(place).ok()?)
    }

    pub(crate) fn contains(&self, place: Place) -> bool {
        // A waiter that was chosen is usually ahead of the whole line, which saves the search.
        self.0.front().is_some_and(|first| first.place <= place) && self.search(place).is_ok()
    }

    /// Leaves the line, and returns false if `place` had already been chosen.
    pub(crate) fn withdraw(&mut self, place: Place) -> bool {
        self.contains(place) && self.remove(place).is_some()
    }

    pub(crate) fn places(&self) -> impl ExactSizeIterator<Item = Place> {
        self.0.iter().map(|waiter| waiter.place)
    }

    fn search(&self, place: Place) -> Result<usize, usize> {
        self.0.binary_search_by_key(&place, |waiter| waiter.place)
    }
}

/// Releases `guard` and parks until `place` has gone from the `line`, then takes `guard` again.
/// At the deadline it leaves the line and returns false.
pub(crate) fn park_in_line<R: RawMutex, S>(
    guard: &mut MutexGuard<'_, R, S>,
    line: impl Fn(&mut S) -> &mut WaitQueue,
    place: Place,
    mut announced: Announcement,
    mut deadline: Deadline,
) -> bool {
    loop {
        // An unpark between the release and the park is kept, thanks to the announcement.
        MutexGuard::unlocked(guard, || match deadline {
            Deadline::Never => announced.park(),
            _ => _ = announced.park_timeout(deadline.time_left()),
        });
        if !line(guard).contains(place) {
            return true;
        }
        if deadline.has_passed() {
            line(guard).remove(place);
            return false;
        }
        announced = park::setpark();
    }
}
