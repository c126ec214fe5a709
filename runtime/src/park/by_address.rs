//! Parking by address: a futex for green threads and OS threads together.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use super::raw;
use crate::task::step::{StepKind, step};
use crate::task::wait_reason::{WaitKind, waiting};

static WORD: WaitKind = WaitKind::spurious("AtomicU32");
static WAIT: StepKind = StepKind::read_only("waits on", "AtomicU32").or("waits on");
static WAKE: StepKind = StepKind::new("wakes waiters on", "AtomicU32");

/// Blocks until [`wake`] is called on `word`, unless `word` no longer holds `expected`.
///
/// The comparison and the start of the wait are one step, so a thread that changes the word and
/// then wakes is never missed. The call may also return for no reason: check the word again.
///
/// ```
/// use fescue::{park, thread};
/// use std::sync::atomic::{AtomicU32, Ordering};
///
/// let ready = AtomicU32::new(0);
/// thread::scope(|s| {
///     s.spawn(|| {
///         while ready.load(Ordering::Acquire) == 0 {
///             park::wait(&ready, 0);
///         }
///     });
///     ready.store(1, Ordering::Release);
///     park::wake(&ready, 1);
/// });
/// ```
#[inline]
#[track_caller]
pub fn wait(word: &AtomicU32, expected: u32) {
    step(&WAIT, word);
    waiting(&WORD, word, None, || raw::wait(word, expected));
}

/// Like [`wait`], for at most `timeout`. Returns false only if the time ran out, and then no
/// [`wake`] has counted this thread.
#[track_caller]
pub fn wait_timeout(word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
    step(&WAIT, word);
    waiting(&WORD, word, None, || raw::wait_timeout(word, expected, timeout))
}

/// Wakes up to `count` threads that [`wait`] on `word`, and returns how many it woke. The most
/// urgent go first, and among equals those that have waited longest.
///
/// The word is never read, so it may already have been freed by a thread that saw it change.
///
/// On Linux a signal handler may call this. If the handler has interrupted fescue itself, the call
/// returns 0, and all the word's waiters are woken a moment later.
#[inline]
#[track_caller]
pub fn wake(word: *const AtomicU32, count: usize) -> usize {
    step(&WAKE, word);
    raw::wake(word, count)
}
