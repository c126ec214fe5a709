//! The condition variable protocol: a word that each notification changes, and a count that says
//! when there is nobody to notify.
//!
//! The count is never less than the number of threads that could still be parked once the
//! notifications under way have finished. The notifier lowers it, not the thread that it wakes:
//! a producer that notifies for every item then enters the runtime only once for each waiter,
//! however long the waiter takes to run.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::deadline::Deadline;
use crate::shim::{self, AtomicU32, AtomicU64, const_fn};

/// The low half of `tally` counts waiters.
const WAITERS: u64 = u32::MAX as u64;
/// The high half counts notifications, and wraps.
const ONE_NOTIFICATION: u64 = WAITERS + 1;

/// A wait that ends early leaves the count too high. From here on a waiter clears it, by waking all.
const FAR_TOO_MANY: u64 = 1 << 31;

pub(crate) struct RawCondvar {
    tally: AtomicU64,
    bell: AtomicU32,
}

impl RawCondvar {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self { tally: AtomicU64::new(0), bell: AtomicU32::new(0) }
        }
    }

    #[cfg(test)]
    pub(crate) fn replace_tally(&self, tally: u64) -> u64 {
        self.tally.swap(tally, Relaxed)
    }

    /// Joins the waiters, calls `unlock` and parks. False means that time ran out.
    #[inline]
    pub(crate) fn wait(&self, deadline: &mut Deadline, unlock: impl FnOnce()) -> bool {
        // In this order, whoever counts this thread out rings after it has listened.
        let heard = self.bell.load(Relaxed);
        let joined = self.tally.fetch_add(1, Release);
        if joined & WAITERS >= FAR_TOO_MANY {
            self.ring(usize::MAX);
        }
        unlock();
        // Parking again after an early return could swallow a wake meant for an older waiter.
        let woken = deadline.wait(&self.bell, heard);
        if !woken {
            self.leave(joined);
        }
        woken
    }

    /// Counts out a waiter that timed out, unless a notifier may have done so. Too high a count
    /// only costs a later notifier one idle wake.
    #[cold]
    fn leave(&self, joined: u64) {
        let _ = self.tally.fetch_update(Relaxed, Relaxed, |tally| {
            (tally & !WAITERS == joined & !WAITERS && tally & WAITERS != 0).then(|| tally - 1)
        });
    }

    /// Wakes up to `limit` waiters.
    #[inline]
    pub(crate) fn notify(&self, limit: usize) {
        if self.tally.load(Relaxed) & WAITERS != 0 {
            self.ring(limit);
        }
    }

    fn ring(&self, limit: usize) {
        let counted_out = self.tally.fetch_update(Acquire, Relaxed, |tally| {
            let count = (tally & WAITERS).min(limit as u64);
            (count != 0).then(|| (tally - count).wrapping_add(ONE_NOTIFICATION))
        });
        if counted_out.is_ok() {
            self.bell.fetch_add(1, Relaxed);
            shim::wake(&self.bell, limit);
        }
    }
}
