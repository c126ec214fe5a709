//! The barrier: threads wait until enough of them have arrived, and then all go on.
//!
//! The round changes only under the lock, together with the count. So a thread that times out
//! either withdraws from its own round, or finds that the round has passed and goes with it.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use fescue_runtime::internal::step;

use crate::operation::Operation;
use crate::raw::deadline::Deadline;
use crate::raw::lock::Lock;
use crate::shim::{self, AtomicU32};

static PASS: Operation = Operation::new("Barrier", ["passes", "waits at", "tries to pass"]);

/// A meeting point for a fixed number of threads, with the API of [`std::sync::Barrier`]. It can
/// be used again at once.
///
/// ```
/// use fescue::sync::{Barrier, Mutex};
/// use fescue::thread;
///
/// let (barrier, arrived) = (Barrier::new(10), Mutex::new(0));
/// thread::scope(|s| {
///     for _ in 0..10 {
///         s.spawn(|| {
///             *arrived.lock().unwrap() += 1;
///             barrier.wait();
///             assert_eq!(*arrived.lock().unwrap(), 10);
///         });
///     }
/// });
/// ```
pub struct Barrier {
    parties: usize,
    waiting: Lock<usize>,
    round: AtomicU32,
}

/// What a thread learns from passing a [`Barrier`].
#[derive(Debug)]
pub struct BarrierWaitResult {
    is_leader: bool,
}

impl BarrierWaitResult {
    /// True for exactly one thread in each round.
    #[must_use]
    pub fn is_leader(&self) -> bool {
        self.is_leader
    }
}

impl Barrier {
    /// Makes a barrier that opens for every `n` threads. Zero acts as one.
    #[must_use]
    pub const fn new(n: usize) -> Self {
        Self { parties: n, waiting: Lock::new(0), round: AtomicU32::new(0) }
    }

    /// Waits until the rest of this round's threads have arrived.
    #[track_caller]
    pub fn wait(&self) -> BarrierWaitResult {
        self.wait_until(Deadline::Never).expect("a wait with no deadline cannot time out")
    }

    /// Passes if this thread is the last of its round. Otherwise it does not count as arrived.
    #[track_caller]
    pub fn try_wait(&self) -> Option<BarrierWaitResult> {
        self.wait_until(Deadline::Now)
    }

    /// Like [`wait`](Self::wait), but after `timeout` this thread withdraws, and the others go on
    /// waiting for a full number.
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> Option<BarrierWaitResult> {
        self.wait_until(Deadline::after(timeout))
    }

    #[track_caller]
    fn wait_until(&self, mut deadline: Deadline) -> Option<BarrierWaitResult> {
        step(PASS.step_kind(deadline), self);
        let mut waiting = self.waiting.lock();
        let round = self.round.load(Relaxed);
        if *waiting + 1 >= self.parties {
            *waiting = 0;
            self.round.store(round.wrapping_add(1), Release);
            drop(waiting);
            if self.parties > 1 {
                shim::wake(&self.round, usize::MAX);
            }
            return Some(BarrierWaitResult { is_leader: true });
        }
        if deadline.is_now() {
            return None;
        }
        *waiting += 1;
        drop(waiting);

        while self.round.load(Acquire) == round {
            if !shim::waiting("Barrier", self, || deadline.wait(&self.round, round)) {
                let mut waiting = self.waiting.lock();
                if self.round.load(Relaxed) == round {
                    *waiting -= 1;
                    return None;
                }
            }
        }
        Some(BarrierWaitResult { is_leader: false })
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier").finish_non_exhaustive()
    }
}
