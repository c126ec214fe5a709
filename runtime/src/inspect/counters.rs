//! Running totals of what the scheduler has done.

use crate::metrics::{Counter, total};

/// What all the runtimes of this process have done since it started. Subtract two readings to
/// measure a stretch of the program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Green threads started.
    pub spawns: u64,
    /// Times that a green thread left its worker, for whatever reason.
    pub switches: u64,
    /// Those of the switches that the thread did not ask for.
    pub preemptions: u64,
    /// Times that a worker took threads from another.
    pub steals: u64,
    /// Those of the switches in which the thread began to wait.
    pub parks: u64,
    /// Times that a worker was found blocked in the kernel, or was about to block, so that a spare could stand in.
    pub blocked_workers: u64,
}

/// Reads the counters, which are always on.
#[must_use]
pub fn counters() -> Counters {
    let (preemptions, parks) = (total(Counter::Preemptions), total(Counter::Parks));
    Counters {
        spawns: total(Counter::Spawns),
        switches: preemptions + parks + total(Counter::Yields) + total(Counter::Exits),
        preemptions,
        steals: total(Counter::Steals),
        parks,
        blocked_workers: total(Counter::BlockedWorkers),
    }
}
