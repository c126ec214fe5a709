//! A short wait on the processor, for something that another processor is about to finish.
//!
//! It is bounded, because the thread being waited for may have been preempted.

use std::time::Duration;

use crate::shim;

/// The pause before the first look. Each look takes the cache line from the thread that is making
/// progress, so even the first waits for about as long as moving the line there and back.
const FIRST_PAUSE: Duration = Duration::from_nanos(200);

/// Looks before giving up. The pauses double, to 3 µs in all: less than it costs to put a worker
/// to sleep and wake it.
const ROUNDS: u32 = 4;

pub(crate) struct Spin {
    round: u32,
}

impl Spin {
    pub(crate) fn new() -> Self {
        Self { round: 0 }
    }

    /// Pauses and returns true, or returns false when it is time to park.
    pub(crate) fn once(&mut self) -> bool {
        if self.round == ROUNDS || (self.round == 0 && !shim::spinning_can_help()) {
            return false;
        }
        shim::spin_for(FIRST_PAUSE * (1 << self.round));
        self.round += 1;
        true
    }
}
