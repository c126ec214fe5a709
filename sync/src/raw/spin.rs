//! A short wait on the processor, for something that another processor is about to finish.
//!
//! It is bounded, because the thread being waited for may have been preempted.

use crate::shim;

/// Pauses before the first look. Each look takes the cache line from the thread that is making
/// progress, so even the first waits for about as long as moving the line there and back.
const FIRST_PAUSES: u32 = 8;

/// Looks before giving up. The pauses double, to a microsecond or two in all: less than it
/// costs to put a worker to sleep and wake it.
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
        for _ in 0..FIRST_PAUSES << self.round {
            shim::spin_loop();
        }
        self.round += 1;
        true
    }
}
