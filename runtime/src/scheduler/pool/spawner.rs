//! The spawner: the OS thread that starts workers and joins those that have exited, and does whatever
//! else a runtime needs that may allocate.
//!
//! Starting an OS thread allocates, and a preempted thread may hold the allocator's lock. So the
//! monitor never starts one. It wakes the spawner, which can afford to block, and which keeps one
//! spare ready ahead of need.

#![forbid(unsafe_code)]

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::deadlock_timer::{DeadlockCheck, DeadlockTimer};
use super::runtime_thread::start_runtime_thread;
use super::{monitor_thread, reclaimer};
use crate::metrics::Metrics;
use crate::scheduler::Scheduler;
use crate::scheduler::idle::Status;
use crate::scheduler::remote::Remote;
use crate::scheduler::worker::Worker;
use crate::stack::{self, SignalStack};
use crate::sys::{self, NEVER, OsThread, signals};
use crate::task::NoPreempt;

pub(super) struct Spawner {
    pub(super) scheduler: Arc<Scheduler>,
    /// The signals that workers block: those that the runtime's creator did, as for any new thread.
    worker_mask: u64,
    /// Each with its index.
    workers: Mutex<Vec<(usize, OsThread)>>,
    monitors: Mutex<Vec<OsThread>>,
}

impl Spawner {
    pub(super) fn new(scheduler: Arc<Scheduler>) -> Spawner {
        let needed = signals::bit(scheduler.config.signal) | signals::bit(libc::SIGSEGV);
        Spawner {
            scheduler,
            worker_mask: signals::mask() & !needed,
            workers: Mutex::default(),
            monitors: Mutex::default(),
        }
    }

    pub(super) fn run(&self, check: Option<DeadlockCheck>) {
        let (scheduler, mut deadlock_timer) = (&*self.scheduler, DeadlockTimer::new(check));
        while !scheduler.pool.is_stopping() {
            scheduler.check_descriptors(|| self.replace_monitor());
            if self.workers().len() > scheduler.idle.live() {
                self.join_workers(|worker| scheduler.idle.status(worker) == Status::Unused);
            }
            let trouble = if scheduler.idle.excess_workers() < 0 && scheduler.may_start_spare() {
                let started = self.start_worker();
                scheduler
                    .pool
                    .refused_at
                    .store(if started.is_ok() { 0 } else { sys::now() }, Relaxed);
                let Err(error) = started else { continue };
                Some(format!(
                    "threads may wait until calls that block in the kernel return: {error}"
                ))
            } else {
                self.shortage()
            };
            if let Some(trouble) = trouble
                && !scheduler.pool.has_warned.swap(true, Relaxed)
            {
                sys::write_to_stderr(format!("fescue: {trouble}\n").as_bytes());
                sys::ignoring_panic(|| tracing::warn!("{trouble}"));
            }
            scheduler.pool.knows_of_free_stacks.store(false, SeqCst);
            let reclaim_at = reclaimer::advance();
            scheduler.pool.knows_of_free_stacks.fetch_or(reclaim_at != NEVER, SeqCst);
            let check_at = deadlock_timer.advance(&scheduler.pool.is_checked);
            scheduler.pool.spawner.sleep_and_reset(check_at.min(reclaim_at));
        }
    }

    pub(super) fn start_monitor(&self) -> io::Result<()> {
        let handle = monitor_thread::start(&self.scheduler)?;
        self.monitors.lock().unwrap_or_else(PoisonError::into_inner).push(handle);
        Ok(())
    }

    fn replace_monitor(&self) {
        if let Err(error) = self.start_monitor() {
            let message = format!(
                "fescue: the program has closed the runtime's descriptors, and it cannot recover: {error}\n"
            );
            sys::write_to_stderr(message.as_bytes());
            std::process::abort();
        }
        self.scheduler.pool.monitors.wait_for_own_table();
    }

    pub(super) fn join_monitors(&self) {
        self.monitors
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .drain(..)
            .for_each(OsThread::join);
    }

    /// Joins each worker for whose index `will_exit` is true.
    pub(super) fn join_workers(&self, will_exit: impl Fn(usize) -> bool) {
        self.workers()
            .extract_if(.., |(worker, _)| will_exit(*worker))
            .for_each(|(_, handle)| handle.join());
    }

    fn workers(&self) -> MutexGuard<'_, Vec<(usize, OsThread)>> {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn shortage(&self) -> Option<String> {
        let (idle, max_spares) = (&self.scheduler.idle, self.scheduler.config.max_spares?);
        let is_short = idle.count(Status::Blocked) as usize > max_spares
            && self.scheduler.is_at_cap()
            && self.scheduler.has_surplus_work();
        is_short.then(|| {
            format!(
                "all {max_spares} spare workers are in use by threads that block in the kernel, so \
                 other threads wait; raise FESCUE_MAX_SPARES or RuntimeBuilder::max_spares"
            )
        })
    }

    pub(super) fn start_worker(&self) -> io::Result<()> {
        let scheduler = Arc::clone(&self.scheduler);
        if scheduler.idle.live() > scheduler.config.workers {
            stack::check_room_for_spare(scheduler.spares())?;
        }
        let stack = SignalStack::new()?;
        // Only the spawner raises the extent.
        let extent = scheduler.idle.extent();
        scheduler.idle.reserve(extent);
        scheduler.unconfirmed.reserve(extent);
        scheduler.remotes.reserve(extent);
        let index = scheduler.idle.claim_index(&NoPreempt::new());
        // The last worker with this index may have released it only just now.
        self.join_workers(|worker| worker == index);
        scheduler.remotes.at(index).get_or_init(|| Box::new(Remote::new(index)));
        let metrics = Metrics::take();
        let main = move || {
            let remote = scheduler.remote(index).expect("it was made above");
            stack.use_during(|| Worker::run(&scheduler, remote, metrics));
        };
        let handle = start_runtime_thread(&format!("fescue-{index}"), self.worker_mask, main)
            .inspect_err(|_| {
                metrics.give_back();
                self.scheduler.idle.release_index(index, &NoPreempt::new());
            })?;
        self.workers().push((index, handle));
        Ok(())
    }
}
