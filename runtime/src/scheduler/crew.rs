//! The OS threads of a runtime: its workers, its monitor, and the starter.
//!
//! Starting an OS thread allocates, and a preempted thread may hold the allocator's lock. So the
//! monitor never starts one. It asks the starter, which can afford to block, and which keeps one
//! spare ready ahead of need.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};

use super::idle::Status;
use super::monitor::Monitor;
use super::station::Station;
use super::watch::Watch;
use super::worker::Worker;
use super::{Scheduler, refuse_if_orphaned, with_current};
use crate::control::State;
use crate::local::NoPreempt;
use crate::parker::Parker;
use crate::settings::Settings;
use crate::slot::{self};
use crate::spin_lock::{SpinLock, wait_until};
use crate::sys::{self, NEVER, Nanos, raw, signals};
use crate::task::{Task, TaskRef};

/// Green threads have stacks of their own; this is for the loops and for signal handlers.
const OS_STACK: usize = 512 * 1024;

/// Held to reach a scheduler through a thread that may finish at any moment. A scheduler whose
/// threads have all finished takes it once before it is freed.
static TEARDOWN: SpinLock<()> = SpinLock::new(());

/// Runs `use_it` on the scheduler of `task`, if that is a green thread that has not finished.
pub(super) fn while_unfinished(task: &Task, guard: &NoPreempt, use_it: impl FnOnce(&Scheduler)) {
    let _held = TEARDOWN.lock(guard);
    let scheduler: *const Scheduler = task.green.scheduler.load(Ordering::Relaxed).cast();
    if !scheduler.is_null() && !task.green.is(State::Finished) {
        // SAFETY: it has an unfinished thread, so it cannot get past the lock that we hold.
        use_it(unsafe { &*scheduler });
    }
}

/// A search for deadlocks, which the starter makes at intervals until the runtime is idle.
#[derive(Clone, Copy)]
pub(crate) struct Patrol {
    pub(crate) interval: Nanos,
    /// Given a time, sees to it that a search is made after it, or returns when to ask again.
    pub(crate) make: fn(Nanos) -> Option<Nanos>,
}

/// The next call of a [`Patrol`], and the time of the first call that it repeats.
#[derive(Clone, Copy)]
struct Round {
    at: Nanos,
    since: Option<Nanos>,
}

/// Starts workers and reaps them.
struct Starter {
    scheduler: Arc<Scheduler>,
    /// The signals that workers block: those that the runtime's creator did, as for any new thread.
    worker_mask: u64,
    workers: Mutex<Vec<(usize, JoinHandle<()>)>>,
}

/// Owns a scheduler and its OS threads. Drop it only once [`Crew::wait_for_threads`] has succeeded.
pub(crate) struct Crew {
    starter: Arc<Starter>,
    staff: Vec<JoinHandle<()>>,
}

static STAFF: AtomicUsize = AtomicUsize::new(0);

/// How many OS threads of the process are fescue's own.
pub(crate) fn staff_size() -> usize {
    STAFF.load(Ordering::SeqCst)
}

thread_local!(static IS_STAFF: Cell<bool> = const { Cell::new(false) });

pub(crate) fn is_staff() -> bool {
    IS_STAFF.get() || super::is_green()
}

/// In a forked child.
pub(crate) fn forget_staff() {
    STAFF.store(0, Ordering::SeqCst);
}

/// Starts a detached member of the staff, and says whether it could.
pub(crate) fn start_helper(name: &str, main: fn()) -> bool {
    start_staff(name.into(), signals::ALL, main).is_ok()
}

pub(crate) fn start_staff(
    name: String,
    mask: u64,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let started = Builder::new().name(name).stack_size(OS_STACK).spawn(move || {
        signals::set_mask(mask);
        raw::sharpen_timers();
        IS_STAFF.set(true);
        STAFF.fetch_add(1, Ordering::SeqCst);
        // Unwinding would free what green threads still use.
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(main)).is_err() {
            std::process::abort();
        }
        STAFF.fetch_sub(1, Ordering::SeqCst);
    });
    started.map_err(sys::explain_thread_error)
}

impl Crew {
    pub(crate) fn start(settings: Settings, patrol: Option<Patrol>) -> io::Result<Crew> {
        refuse_if_orphaned()?;
        let worker_mask =
            signals::mask() & !signals::bit(settings.signal) & !signals::bit(libc::SIGSEGV);
        let scheduler = Arc::new(Scheduler::new(settings)?);
        let watches = vec![Watch::BLANK; scheduler.stations.len()];
        let starter = Arc::new(Starter {
            scheduler: Arc::clone(&scheduler),
            worker_mask,
            workers: Mutex::default(),
        });
        let mut crew = Crew { starter: Arc::clone(&starter), staff: Vec::new() };
        // The starter adds the other workers, so that a first `spawn` need not wait for them.
        starter.hire()?;
        let monitor = move || Monitor::new(&scheduler, watches).run();
        crew.staff.push(start_staff("fescue-monitor".into(), signals::ALL, monitor)?);
        crew.staff
            .push(start_staff("fescue-starter".into(), signals::ALL, move || starter.run(patrol))?);
        Ok(crew)
    }

    #[inline]
    pub(crate) fn scheduler(&self) -> &Scheduler {
        &self.starter.scheduler
    }

    pub(crate) fn includes_caller(&self) -> bool {
        with_current(|own| own.is_some_and(|own| std::ptr::eq(own, self.scheduler())))
    }

    /// Blocks the OS thread until every thread has finished (true) or `deadline` passes.
    pub(crate) fn wait_for_threads(
        &mut self,
        deadline: Nanos,
        sleep: fn(&Parker, Nanos) -> bool,
    ) -> bool {
        let scheduler = self.scheduler();
        scheduler.closing.store(true, Ordering::SeqCst);
        std::sync::atomic::fence(Ordering::SeqCst);
        loop {
            let stations = || scheduler.stations.iter().filter_map(std::sync::OnceLock::get);
            // In this order, a thread that is counted as finished is also counted as spawned.
            let finished: u64 = stations().map(|s| s.finished.get()).sum();
            let spawned: u64 = stations().map(|s| s.spawned.get()).sum();
            if finished == spawned + scheduler.outside.spawned.load(Ordering::Acquire) {
                return true;
            } else if sys::now() >= deadline {
                return false;
            }
            scheduler.closer.wait_by(sleep, deadline);
        }
    }

    /// The threads that have not ended.
    pub(crate) fn live_threads(&self) -> Vec<TaskRef> {
        let is_live = |task: &TaskRef| self.scheduler().owns(task) && !task.has_ended();
        slot::tenants().filter(is_live).collect()
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        let scheduler = &self.starter.scheduler;
        drop(TEARDOWN.lock(&NoPreempt::new()));
        wait_until(|| scheduler.outside.visitors.load(Ordering::Acquire) == 0);
        scheduler.stopping.store(true, Ordering::SeqCst);
        scheduler.pager.ring();
        scheduler.starter.ring();
        self.staff.drain(..).for_each(join);
        for (worker, handle) in self.starter.workers().drain(..) {
            scheduler.ring(worker);
            join(handle);
        }
        // A signal handler on a worker may have left one after the monitor had gone.
        scheduler.pager.run_errand();
    }
}

fn join(os_thread: JoinHandle<()>) {
    os_thread.join().expect("the runtime's own threads abort rather than unwind");
}

impl Starter {
    fn workers(&self) -> MutexGuard<'_, Vec<(usize, JoinHandle<()>)>> {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, patrol: Option<Patrol>) {
        let scheduler = &self.scheduler;
        let mut round: Option<Round> = None;
        while !scheduler.is_stopping() {
            let has_retired = |(worker, _): &mut (usize, JoinHandle<()>)| {
                scheduler.idle.status(*worker) == Status::Vacant
            };
            self.workers().extract_if(.., has_retired).for_each(|(_, handle)| join(handle));
            let trouble = match self.hire() {
                Ok(true) => continue,
                Ok(false) => self.shortage(),
                Err(error) => Some(format!("a worker is missing, so threads may wait: {error}")),
            };
            if let Some(trouble) = trouble
                && !scheduler.has_warned.swap(true, Ordering::Relaxed)
            {
                tracing::warn!("{trouble}");
                raw::write_to_stderr(format!("fescue: {trouble}\n").as_bytes());
            }
            round = patrol.and_then(|patrol| self.advance(patrol, round));
            scheduler.starter.wait(round.map_or(NEVER, |round| round.at));
        }
    }

    /// Patrols if that is due, and returns the round that is still to be made.
    fn advance(&self, patrol: Patrol, round: Option<Round>) -> Option<Round> {
        let (is_patrolled, now) = (&self.scheduler.is_patrolled, sys::now());
        match round {
            Some(round) if now < round.at => return Some(round),
            Some(Round { since, .. }) => {
                // If anything happens from here on, the monitor clears this and rings.
                let since = since.unwrap_or_else(|| {
                    is_patrolled.store(true, Ordering::SeqCst);
                    now
                });
                if let Some(at) = (patrol.make)(since) {
                    return Some(Round { at, since: Some(since) });
                }
            }
            None => {}
        }
        (!is_patrolled.load(Ordering::SeqCst))
            .then_some(Round { at: now + patrol.interval, since: None })
    }

    fn shortage(&self) -> Option<String> {
        let scheduler = &self.scheduler;
        let is_short = scheduler.idle.number(Status::Blocked) as usize
            > scheduler.settings.max_spares
            && scheduler.idle.number(Status::Vacant) == 0
            && scheduler.has_spare_work();
        is_short.then(|| {
            format!(
                "all {} spare workers are in use by threads that block in the kernel, so other \
                 threads wait; raise FESCUE_MAX_SPARES or RuntimeBuilder::max_spares",
                scheduler.settings.max_spares
            )
        })
    }

    /// Starts a worker if one is needed and allowed, and says whether it did.
    fn hire(&self) -> io::Result<bool> {
        let Some(index) = self.scheduler.idle.hire(&NoPreempt::new()) else { return Ok(false) };
        // The index may have been given up since the last reaping.
        let last_holder = self.workers().extract_if(.., |(worker, _)| *worker == index).next();
        last_holder.into_iter().for_each(|(_, handle)| join(handle));
        let scheduler = Arc::clone(&self.scheduler);
        let station =
            Arc::clone(scheduler.stations[index].get_or_init(|| Arc::new(Station::new(index))));
        let started = slot::signal_stack().and_then(|stack| {
            let main = move || stack.serve(|| Worker::serve(scheduler, station, index));
            start_staff(format!("fescue-{index}"), self.worker_mask, main)
        });
        let handle = started.inspect_err(|_| {
            self.scheduler.idle.retire(index, &NoPreempt::new());
        })?;
        self.workers().push((index, handle));
        Ok(true)
    }
}
