//! Whether and when another spare may be started.
//!
//! A cap that the user sets is hard. Otherwise only the system sets one. But a million threads that
//! each read a file should queue, and not use up the system's threads. So from a few hundred spares
//! on, each doubling of their number waits until no blocked worker has come back for a while.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use crate::scheduler::Scheduler;
use crate::sys::{self, AT_ONCE, NEVER, Nanos};
use crate::tuning::{EAGER_SPARES, REFUSAL_RETRY, STALL_BEFORE_DOUBLING};

impl Scheduler {
    pub(super) fn spares(&self) -> usize {
        self.idle.live().saturating_sub(self.config.workers)
    }

    pub(super) fn is_at_cap(&self) -> bool {
        self.config.max_spares.is_some_and(|cap| self.idle.live() >= self.config.workers + cap)
    }

    pub(in crate::scheduler) fn is_out_of_spares(&self) -> bool {
        self.is_at_cap() || self.pool.refused_at.load(Relaxed) != 0
    }

    /// The earliest time at which another worker may be started.
    pub(in crate::scheduler) fn next_spare_at(&self) -> Nanos {
        let (spares, refused_at) = (self.spares(), self.pool.refused_at.load(Relaxed));
        if self.is_at_cap() {
            NEVER
        } else if refused_at != 0 {
            refused_at + REFUSAL_RETRY
        } else if self.config.max_spares.is_none()
            && spares >= EAGER_SPARES
            && spares.is_power_of_two()
        {
            let stall = STALL_BEFORE_DOUBLING * (spares / EAGER_SPARES).pow(2) as Nanos;
            self.pool.last_return.load(Relaxed) + stall
        } else {
            AT_ONCE
        }
    }

    /// Wakes the spawner if a worker is missing and may be started now. The monitor asks at each scan.
    pub(in crate::scheduler) fn request_spare(&self) {
        if self.idle.excess_workers() < 0 && self.may_start_spare() {
            self.pool.wake_spawner();
        }
    }

    pub(super) fn may_start_spare(&self) -> bool {
        let time = self.next_spare_at();
        time == AT_ONCE || (time != NEVER && time <= sys::now())
    }
}
