//! The crate's tuning constants, each with the reason for its value. None affects correctness.
//!
//! The parameters of a textbook algorithm stay in its own file, so that it can be read alone:
//! `BackoffLock`'s longest pause, `TwoPhaseLock`'s spins, and `HashTable`'s size and load factor.

use std::time::Duration;

/// How long a spinning waiter pauses before its first retry. Each retry takes the cache line from
/// the thread that is making progress, so this is about the time to move the line there and back.
pub(crate) const FIRST_SPIN_PAUSE: Duration = Duration::from_nanos(200);

/// How often a spinning waiter retries before it parks. The pauses double, to 3 µs in all: less
/// than it costs to put a worker to sleep and wake it.
pub(crate) const SPIN_ROUNDS: u32 = 4;

/// How long a mutex's waiter may be overtaken before the lock is handed to it. This is thousands of
/// times the cost of a hand-off, so hand-offs take little of a busy lock's time.
pub(crate) const STARVATION_TIME: Duration = Duration::from_millis(1);

/// A channel's buffer with room for this many messages or fewer is never shrunk: it would give
/// back too little memory to pay for the reallocation.
pub(crate) const SMALL_BUFFER: usize = 1024;

/// A channel's buffer is halved when it empties having used less than one part in this many. The
/// same load then fills at most a quarter of it, so it does not have to grow again.
pub(crate) const SHRINK_RATIO: usize = 8;
