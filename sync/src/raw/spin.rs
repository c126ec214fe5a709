//! A short wait on the processor, for something that another processor is about to finish.
//!
//! It is bounded, because the thread being waited for may have been preempted.

use crate::shim;
use crate::tuning::{FIRST_SPIN_PAUSE, SPIN_ROUNDS};

pub(crate) struct SpinWait {
    round: u32,
}

impl SpinWait {
    pub(crate) fn new() -> Self {
        Self { round: 0 }
    }

    /// Pauses and returns true, or returns false when it is time to park.
    pub(crate) fn spin(&mut self) -> bool {
        if self.round == SPIN_ROUNDS || (self.round == 0 && !shim::spinning_can_help()) {
            return false;
        }
        shim::spin_for(FIRST_SPIN_PAUSE * (1 << self.round));
        self.round += 1;
        true
    }
}
