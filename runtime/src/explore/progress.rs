//! Gives up an exploration whose running thread never comes to another step.
//!
//! Such a thread may hold any lock, so it cannot be stopped. It is left to run when nothing else wants to.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::time::Duration;

use super::failure::{Failure, FailureKind};
use super::runner::EXTERNAL_LOCK_TIMEOUT;
use crate::sys::{self, clock::processor_time};
use crate::thread::{self, JoinHandle};

/// Waits are counted, not timed, so that a stop in a debugger is no failure.
const INTERVAL: Duration = Duration::from_millis(100);
const BLOCKED_FACTOR: u32 = 8;
/// The exploration's own wait for a thread outside must fit in it.
const LEAST_BLOCKED: Duration = Duration::from_nanos(2 * EXTERNAL_LOCK_TIMEOUT);

#[derive(Default)]
pub(super) struct Progress {
    steps: AtomicU64,
    schedules: AtomicU64,
    worker: AtomicI32,
    is_abandoned: AtomicBool,
}

impl Progress {
    pub(super) fn begin_schedule(&self) {
        self.schedules.fetch_add(1, Relaxed);
        self.worker.store(sys::thread_id(), Relaxed);
        self.step();
    }

    /// False once the exploration has been given up.
    pub(super) fn step(&self) -> bool {
        self.steps.store(self.steps.load(Relaxed) + 1, Relaxed);
        !self.is_abandoned.load(Relaxed)
    }

    pub(super) fn watch<R>(
        &self,
        mut search: JoinHandle<R>,
        limit: Duration,
    ) -> Result<thread::Result<R>, Failure> {
        let (mut steps, mut waited, mut used_before) = (0, Duration::ZERO, 0);
        loop {
            search = match search.join_timeout(INTERVAL) {
                Ok(result) => return Ok(result),
                Err(search) => search,
            };
            let worker = self.worker.load(Relaxed);
            waited += INTERVAL;
            if std::mem::replace(&mut steps, self.steps.load(Relaxed)) != steps || steps == 0 {
                (waited, used_before) = (Duration::ZERO, processor_time(worker));
            }
            let used = Duration::from_nanos(processor_time(worker).saturating_sub(used_before));
            if used > limit || waited > limit.saturating_mul(BLOCKED_FACTOR).max(LEAST_BLOCKED) {
                self.is_abandoned.store(true, Relaxed);
                sys::run_only_when_idle(worker);
                return Err(self.failure(waited));
            }
        }
    }

    fn failure(&self, waited: Duration) -> Failure {
        Failure {
            kind: FailureKind::Livelock,
            message: format!(
                "a thread has come to no visible operation for {waited:?}, so no other could run. It may spin or \
                 block on something that an exploration cannot see, such as std's locks and atomics; use those of \
                 fescue::sync and fescue::explore::atomic. If it only computes, raise Explorer::max_step_time"
            ),
            story: String::new(),
            replay: String::new(),
            preemptions: 0,
            schedules: self.schedules.load(Relaxed),
        }
    }
}
