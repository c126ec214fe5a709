//! The spawner: the OS thread that starts workers and joins those that have exited.
//!
//! Starting an OS thread allocates, and a preempted thread may hold the allocator's lock. So the
//! monitor never starts one. It wakes the spawner, which can afford to block, and which keeps one
//! spare ready ahead of need.

#![forbid(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use super::deadlock_timer::{DeadlockCheck, DeadlockTimer};
use super::runtime_thread::{self, start_runtime_thread};
use crate::scheduler::Scheduler;
use crate::scheduler::idle::Status;
use crate::scheduler::remote::Remote;
use crate::scheduler::worker::Worker;
use crate::stack::SignalStack;
use crate::sys::{self, signals};
use crate::task::NoPreempt;

pub(super) struct Spawner {
    pub(super) scheduler: Arc<Scheduler>,
    /// The signals that workers block: those that the runtime's creator did, as for any new thread.
    worker_mask: u64,
    /// Each with its index.
    workers: Mutex<Vec<(usize, JoinHandle<()>)>>,
}

impl Spawner {
    pub(super) fn new(scheduler: Arc<Scheduler>) -> Spawner {
        let needed = signals::bit(scheduler.config.signal) | signals::bit(libc::SIGSEGV);
        Spawner { scheduler, worker_mask: signals::mask() & !needed, workers: Mutex::default() }
    }

    pub(super) fn run(&self, check: Option<DeadlockCheck>) {
        let (scheduler, mut deadlock_timer) = (&*self.scheduler, DeadlockTimer::new(check));
        while !scheduler.pool.is_stopping() {
            self.join_workers(|worker| scheduler.idle.status(worker) == Status::Unused);
            let trouble = match self.start_worker() {
                Ok(true) => continue,
                Ok(false) => self.shortage(),
                Err(error) => Some(format!("a worker is missing, so threads may wait: {error}")),
            };
            if let Some(trouble) = trouble
                && !scheduler.pool.has_warned.swap(true, Relaxed)
            {
                tracing::warn!("{trouble}");
                sys::write_to_stderr(format!("fescue: {trouble}\n").as_bytes());
            }
            scheduler
                .pool
                .spawner
                .sleep_and_reset(deadlock_timer.advance(&scheduler.pool.is_checked));
        }
    }

    /// Joins each worker for whose index `will_exit` is true.
    pub(super) fn join_workers(&self, will_exit: impl Fn(usize) -> bool) {
        self.workers()
            .extract_if(.., |(worker, _)| will_exit(*worker))
            .for_each(|(_, handle)| runtime_thread::join(handle));
    }

    fn workers(&self) -> MutexGuard<'_, Vec<(usize, JoinHandle<()>)>> {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn shortage(&self) -> Option<String> {
        let (idle, max_spares) = (&self.scheduler.idle, self.scheduler.config.max_spares);
        let is_short = idle.count(Status::Blocked) as usize > max_spares
            && idle.count(Status::Unused) == 0
            && self.scheduler.has_surplus_work();
        is_short.then(|| {
            format!(
                "all {max_spares} spare workers are in use by threads that block in the kernel, so \
                 other threads wait; raise FESCUE_MAX_SPARES or RuntimeBuilder::max_spares"
            )
        })
    }

    /// Starts a worker if one is needed and allowed, and says whether it did.
    pub(super) fn start_worker(&self) -> io::Result<bool> {
        let Some(index) = self.scheduler.idle.claim_index(&NoPreempt::new()) else {
            return Ok(false);
        };
        // The last worker with this index may have released it only just now.
        self.join_workers(|worker| worker == index);
        let scheduler = Arc::clone(&self.scheduler);
        scheduler.remotes[index].get_or_init(|| Box::new(Remote::new(index)));
        let started = SignalStack::new().and_then(|stack| {
            let main = move || {
                let remote = scheduler.remote(index).expect("it was made above");
                stack.use_during(|| Worker::run(&scheduler, remote));
            };
            start_runtime_thread(format!("fescue-{index}"), self.worker_mask, main)
        });
        let handle = started
            .inspect_err(|_| _ = self.scheduler.idle.release_index(index, &NoPreempt::new()))?;
        self.workers().push((index, handle));
        Ok(true)
    }
}
