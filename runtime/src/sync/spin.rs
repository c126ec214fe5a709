//! The runtime's busy-waits.

use std::time::Duration;

use crate::sys::{self, Nanos};
use crate::tuning::{SPIN_LOCK_SLEEP, SPIN_LOCK_SPINS, SPIN_LOCK_YIELDS};

/// Keeps the processor for `time`. It goes by the clock, since the length of a pause instruction
/// differs fiftyfold between processors.
#[inline]
pub fn spin_for(time: Duration) {
    spin_until(sys::now().saturating_add(sys::nanos(time)));
}

/// Keeps the processor until `end`, and returns the time.
pub(crate) fn spin_until(end: Nanos) -> Nanos {
    loop {
        std::hint::spin_loop();
        let now = sys::now();
        if now >= end {
            return now;
        }
    }
}

/// Waits, without parking, for something that another OS thread is about to do. It spins, then
/// yields the processor, then sleeps.
#[cold]
pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    let mut tries: u32 = 0;
    while !done() {
        if tries < SPIN_LOCK_SPINS {
            std::hint::spin_loop();
        } else if tries < SPIN_LOCK_SPINS + SPIN_LOCK_YIELDS {
            sys::yield_processor();
        } else {
            sys::sleep_until(sys::now() + SPIN_LOCK_SLEEP);
        }
        tries = tries.saturating_add(1);
    }
}
