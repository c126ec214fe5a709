//! Waiting by address, for primitives that take their own exploration steps and give their own wait
//! reasons.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use super::table::{self, Key, Outcome};
use crate::sys::NEVER;
use crate::task::cancel::Until;
use crate::task::step::deadline_after;

/// As [`park::wait`](super::wait).
#[inline]
pub fn wait(word: &AtomicU32, expected: u32) {
    table::wait(Key::of_park(word), word, expected, NEVER.into(), None);
}

/// As [`park::wait_timeout`](super::wait_timeout).
pub fn wait_timeout(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    table::wait(Key::of_park(word), word, expected, deadline_after(timeout).into(), None)
        != Outcome::TimedOut
}

/// The same, but also only until the thread is cancelled or its own deadline passes.
pub fn wait_cancellably(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    table::wait(
        Key::of_park(word),
        word,
        expected,
        Until::cancelled_or(deadline_after(timeout)),
        None,
    ) != Outcome::TimedOut
}

/// As [`park::wake`](super::wake).
#[inline]
pub fn wake(word: *const AtomicU32, count: usize) -> usize {
    table::wake(Key::of_park(word), count).0
}
