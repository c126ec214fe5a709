//! How soon the monitor scans again, going by what it has lately seen. Each scan takes some
//! microseconds, often from a worker's processor.

use crate::config::Config;
use crate::scheduler::level::Level;
use crate::scheduler::preempt::Request;
use crate::scheduler::run::Run;
use crate::sys::{self, Nanos};
use crate::tuning::{
    BLOCKED_AFTER, LONG_RUN_MEMORY, LONGEST_SCAN_PERIOD, SCAN_OVERHEAD, SHORTEST_SCAN_PERIOD,
};

#[derive(Default)]
pub(super) struct Pace {
    /// After a hand-off, scans are frequent until then, since blocking calls tend to come in groups.
    blocking_until: Nanos,
    /// A long run has just kept woken threads waiting. Until then, scans come each quantum while the
    /// workers find descriptors, since nothing else tells that they have stopped doing so.
    long_runs_until: Nanos,
    /// Whether the workers find a ready descriptor in each quantum by themselves. To wake for each
    /// would then only take time from them.
    pub(super) workers_keep_up: bool,
    /// Whether descriptors wake the workers so often that to stop scanning would cost more.
    pub(super) expects_work: bool,
    /// Whether the scan has had a thread make way, whose worker may then ask for the next scan.
    pub(super) expects_wake: bool,
}

impl Pace {
    /// The workers have `found` so many ready descriptors between the two times.
    pub(super) fn begin_scan(
        &mut self,
        found: usize,
        last_scan: Nanos,
        now: Nanos,
        config: &Config,
    ) {
        self.workers_keep_up = config.quantum().saturating_mul(found as Nanos) >= now - last_scan;
        self.expects_work = found > usize::from(now >= self.long_runs_until);
        self.expects_wake = false;
    }

    pub(super) fn note_hand_off(&mut self, now: Nanos) {
        self.blocking_until = now + LONGEST_SCAN_PERIOD;
    }

    pub(super) fn note_request(&mut self, request: Request, run: Run, now: Nanos) {
        self.expects_wake |= request == Request::ForWoken;
        if request == Request::ForWoken && run.level() == Some(Level::Woken) {
            self.long_runs_until = now + LONG_RUN_MEMORY;
        }
    }

    pub(super) fn interval(&self, config: &Config, now: Nanos) -> Nanos {
        let period = config.scan_period();
        if now < self.blocking_until {
            period.min(BLOCKED_AFTER)
        } else if now < self.long_runs_until && self.expects_work {
            period.min(config.quantum().max(SHORTEST_SCAN_PERIOD))
        } else {
            period
        }
    }
}

/// The earliest time for the scan after one that began at `began` and has just ended.
///
/// On a worker's processor, the kernel runs the monitor at once only if that worker has had as much time
/// since the last scan. A monitor that wakes sooner waits for the kernel's next tick, which is milliseconds.
pub(super) fn end_of_rest(began: Nanos) -> Nanos {
    let now = sys::now();
    now + SHORTEST_SCAN_PERIOD + (now - began).min(SCAN_OVERHEAD)
}
