//! The owner of a scheduler and its OS threads: the workers, the monitor and the spawner.

mod deadlock_timer;
mod monitor_thread;
mod reclaimer;
mod runtime_thread;
mod spare_limit;
mod spawner;
mod teardown;

use std::io;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::sync::{Arc, OnceLock};

use self::monitor_thread::Succession;
use self::runtime_thread::start_runtime_thread;
use self::spawner::Spawner;
use super::current::with_current;
use super::{Scheduler, defer};
use crate::config::Config;
use crate::sys::{self, NEVER, Nanos, OsThread, signals};
use crate::task::{Event, TaskRef, stack_pool, thread_stack};

pub(crate) use self::deadlock_timer::DeadlockCheck;
pub(super) use self::runtime_thread::forget_runtime_threads;
pub(crate) use self::runtime_thread::{
    is_runtime_thread, runtime_thread_count, start_background_thread,
};
pub(super) use self::teardown::{reset_teardown, while_unfinished, with_scheduler_of};

/// What a pool's threads tell each other.
#[derive(Default)]
pub(super) struct PoolState {
    spawner: Event,
    monitors: Succession,
    /// Whether the spawner knows that free stacks need looking after.
    knows_of_free_stacks: AtomicBool,
    /// Whether a shortage of workers has been reported.
    has_warned: AtomicBool,
    /// When a blocked worker last came back.
    last_return: AtomicU64,
    /// When the system last refused an OS thread. Zero once it has given one.
    refused_at: AtomicU64,
    /// Whether the runtime has been idle since its last deadlock check began.
    is_checked: AtomicBool,
    /// Set when the owner waits, on `worker_is_idle`, for the last thread to finish.
    is_closing: AtomicBool,
    worker_is_idle: Event,
    is_stopping: AtomicBool,
}

impl PoolState {
    pub(super) fn wake_spawner(&self) {
        self.spawner.wake_os_thread();
    }

    pub(super) fn note_return(&self) {
        self.last_return.store(sys::now(), Relaxed);
    }

    pub(super) fn has_warned(&self) -> bool {
        self.has_warned.load(Relaxed)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Acquire)
    }

    /// For the monitor, after each scan: threads may have run, so a new deadlock is possible.
    pub(super) fn report_activity(&self) {
        if self.is_checked.swap(false, SeqCst) {
            self.wake_spawner();
        }
    }

    /// For a worker that has returned its free stacks to the pool.
    pub(super) fn report_free_stacks(&self) {
        if stack_pool::needs_reclaiming() && !self.knows_of_free_stacks.load(SeqCst) {
            self.knows_of_free_stacks.store(true, SeqCst);
            self.wake_spawner();
        }
    }

    /// For a worker that has run out of threads.
    pub(super) fn report_idle(&self) {
        if self.is_closing.load(SeqCst) {
            self.worker_is_idle.wake_os_thread();
        }
    }
}

/// Dropping it waits for every thread, so a scheduler outlives its threads.
pub(crate) struct Pool {
    spawner: Arc<Spawner>,
    /// The spawner's.
    os_thread: Option<OsThread>,
}

impl Pool {
    pub(crate) fn start(config: Config, check: Option<DeadlockCheck>) -> io::Result<Pool> {
        let scheduler = Arc::new(Scheduler::new(config)?);
        scheduler.open_descriptors();
        let spawner = Arc::new(Spawner::new(Arc::clone(&scheduler)));
        let mut pool = Pool { spawner: Arc::clone(&spawner), os_thread: None };
        spawner.start_monitor()?;
        // The spawner adds the other workers, so that a first `spawn` need not wait for them.
        spawner.start_worker()?;
        scheduler.pool.monitors.wait_for_own_table();
        pool.os_thread =
            Some(start_runtime_thread("fescue-spawner", signals::ALL, move || spawner.run(check))?);
        Ok(pool)
    }

    #[inline]
    pub(crate) fn scheduler(&self) -> &Scheduler {
        &self.spawner.scheduler
    }

    pub(crate) fn includes_caller(&self) -> bool {
        with_current(|own| own.is_some_and(|own| ptr::eq(own, self.scheduler())))
    }

    /// Blocks the OS thread, by `sleep`, until every thread has finished (true) or `deadline` passes.
    /// One caller at a time.
    pub(crate) fn wait_for_threads(
        &self,
        deadline: Nanos,
        sleep: fn(&Event, Nanos) -> bool,
    ) -> bool {
        let scheduler = self.scheduler();
        scheduler.pool.is_closing.store(true, SeqCst);
        fence(SeqCst);
        loop {
            // Those of workers that have exited count too.
            let workers = || scheduler.remotes.iter().filter_map(OnceLock::get);
            // In this order, a thread that is counted as finished is also counted as spawned.
            let finished: u64 = workers().map(|worker| worker.finished.get()).sum();
            let spawned: u64 = workers().map(|worker| worker.spawned.get()).sum();
            if finished == spawned + scheduler.external.spawned.load(Acquire) {
                return true;
            } else if sys::now() >= deadline {
                return false;
            }
            sleep(&scheduler.pool.worker_is_idle, deadline);
            scheduler.pool.worker_is_idle.reset();
        }
    }

    /// The threads that have not ended.
    pub(crate) fn live_threads(&self) -> Vec<TaskRef> {
        thread_stack::tasks()
            .filter(|task| self.scheduler().owns(task) && !task.has_ended())
            .collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.wait_for_threads(NEVER, Event::sleep);
        let scheduler = &*self.spawner.scheduler;
        teardown::wait_for_users(scheduler);
        scheduler.pool.is_stopping.store(true, SeqCst);
        scheduler.monitor.wake();
        scheduler.pool.wake_spawner();
        self.os_thread.take().into_iter().for_each(OsThread::join);
        // The spawner may have started another just now.
        scheduler.monitor.wake();
        self.spawner.join_monitors();
        self.spawner.join_workers(|worker| {
            scheduler.wake_worker(worker);
            true
        });
        // A signal handler on a worker may have deferred a call after the monitor had exited.
        defer::run_deferred();
        reclaimer::start_if_surplus();
    }
}
