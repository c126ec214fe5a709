//! The condition variable protocol: waiters park on a sequence number that each notification
//! changes, and a count of waiters lets a notifier skip the wake when there are none.
//!
//! The count is never less than the number of threads that could still be parked once the
//! notifications under way have finished. The notifier lowers it, not the thread that it wakes:
//! a producer that notifies for every item then enters the runtime only once for each waiter,
//! however long the waiter takes to run.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::deadline::Deadline;
use crate::shim::{self, AtomicU32, AtomicU64, const_fn};

/// The low half of `counts` counts waiters.
const WAITERS: u64 = u32::MAX as u64;
/// The high half counts notifications, and wraps.
const ONE_NOTIFICATION: u64 = WAITERS + 1;

/// A wait that ends early leaves the count too high. A waiter that finds it this high resets it,
/// by waking everybody, before it can overflow.
const RESET_THRESHOLD: u64 = 1 << 31;

pub(crate) struct RawCondvar {
    counts: AtomicU64,
    sequence: AtomicU32,
}

impl RawCondvar {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self { counts: AtomicU64::new(0), sequence: AtomicU32::new(0) }
        }
    }

    #[cfg(test)]
    pub(crate) fn replace_counts(&self, counts: u64) -> u64 {
        self.counts.swap(counts, Relaxed)
    }

    /// Joins the waiters, calls `unlock` and parks. False means that time ran out.
    #[inline]
    pub(crate) fn wait(&self, deadline: &mut Deadline, unlock: impl FnOnce()) -> bool {
        // Read the sequence number before joining the count. A notifier that takes this thread off
        // the count then changes the number after this read, so the park cannot miss it.
        let sequence = self.sequence.load(Relaxed);
        let joined = self.counts.fetch_add(1, Release);
        if joined & WAITERS >= RESET_THRESHOLD {
            self.wake(usize::MAX);
        }
        unlock();
        // Parking again after an early return could swallow a wake meant for an older waiter.
        let woken = deadline.wait(&self.sequence, sequence);
        if !woken {
            self.remove_waiter(joined);
        }
        woken
    }

    /// Takes a waiter that timed out off the count, unless a notifier may have done so since
    /// `counts` was `joined`. Too high a count only costs a later notifier one needless wake.
    #[cold]
    fn remove_waiter(&self, joined: u64) {
        let _ = self.counts.fetch_update(Relaxed, Relaxed, |counts| {
            (counts & !WAITERS == joined & !WAITERS && counts & WAITERS != 0).then(|| counts - 1)
        });
    }

    /// Wakes up to `limit` waiters.
    #[inline]
    pub(crate) fn notify(&self, limit: usize) {
        if self.counts.load(Relaxed) & WAITERS != 0 {
            self.wake(limit);
        }
    }

    fn wake(&self, limit: usize) {
        let removed = self.counts.fetch_update(Acquire, Relaxed, |counts| {
            let count = (counts & WAITERS).min(limit as u64);
            (count != 0).then(|| (counts - count).wrapping_add(ONE_NOTIFICATION))
        });
        if removed.is_ok() {
            self.sequence.fetch_add(1, Relaxed);
            shim::wake(&self.sequence, limit);
        }
    }
}
