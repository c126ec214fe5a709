//! A worker: an OS thread that runs green threads, and its own loop, which runs when none does.

use std::cell::{Cell, RefCell, RefMut};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::policy::Policy;
use super::poller::{Events, NO_EVENTS};
use super::queue::LocalQueue;
use super::remote::{NOBODY, Remote, flag};
use super::steal::{self, Thief};
use super::switch::{self, SwitchState};
use super::timer::Timers;
use super::{Scheduler, sleep};
use crate::metrics::Metrics;
use crate::sync::PreemptionOff;
use crate::sys::random::RandomPool;
use crate::sys::{self, NEVER, Nanos};
use crate::task::stack_pool::StackCache;
use crate::task::{Local, NoPreempt, Pinned};

/// The part of a worker that only its own OS thread uses, on whichever stack that is.
pub(super) struct Worker<'a> {
    scheduler: &'a Scheduler,
    remote: &'a Remote,
    queue: LocalQueue<'a>,
    metrics: &'static Metrics,
    switch_state: SwitchState,
    policy: Policy,
    thief: Thief,
    /// It is back from a blocking call, but another worker has taken its place.
    is_replaced: Cell<bool>,
    stacks: StackCache,
    /// Kept here so that polling does not deepen a green thread's stack.
    events: RefCell<Events>,
    random: RefCell<RandomPool>,
    /// A worker can be reached only with preemption off, so it is itself evidence of that.
    guard: PreemptionOff,
}

impl<'a> Worker<'a> {
    /// The worker under the calling thread. A switch needs the guard, and so ends the borrow.
    #[inline]
    pub(super) fn current(_: &'a PreemptionOff) -> Option<&'a Worker<'a>> {
        // SAFETY: the pointer is set before each switch to a thread, and that thread cannot leave
        // the worker while the guard is borrowed.
        unsafe { Local::get().worker().cast::<Worker>().as_ref() }
    }

    /// The worker under a caller that is known to have one.
    #[inline]
    pub(super) fn of(guard: &'a PreemptionOff) -> &'a Worker<'a> {
        Worker::current(guard).expect("only a worker switches threads")
    }

    /// The worker under a signal handler, or under a pinned thread.
    pub(super) fn under_pinned(_: &'a Pinned) -> Option<PinnedWorker<'a>> {
        // SAFETY: the thread stays on its worker while it is pinned.
        let worker = unsafe { Local::get().worker().cast::<Worker>().as_ref() }?;
        Some(PinnedWorker {
            scheduler: worker.scheduler,
            remote: worker.remote,
            thread_pointer: worker.switch_state.thread_pointer(),
        })
    }

    #[inline]
    pub(super) fn scheduler(&self) -> &'a Scheduler {
        self.scheduler
    }

    #[inline]
    pub(super) fn remote(&self) -> &'a Remote {
        self.remote
    }

    #[inline]
    pub(super) fn queue(&self) -> &LocalQueue<'a> {
        &self.queue
    }

    #[inline]
    pub(super) fn metrics(&self) -> &'static Metrics {
        self.metrics
    }

    #[inline]
    pub(super) fn switch_state(&self) -> &SwitchState {
        &self.switch_state
    }

    #[inline]
    pub(super) fn policy(&self) -> &Policy {
        &self.policy
    }

    #[inline]
    pub(super) fn thief(&self) -> &Thief {
        &self.thief
    }

    #[inline]
    pub(super) fn stacks(&self) -> &StackCache {
        &self.stacks
    }

    pub(super) fn events(&self) -> RefMut<'_, Events> {
        self.events.borrow_mut()
    }

    #[inline]
    pub(super) fn random(&self) -> RefMut<'_, RandomPool> {
        self.random.borrow_mut()
    }

    #[inline]
    pub(super) fn guard(&self) -> &PreemptionOff {
        &self.guard
    }

    #[inline]
    pub(super) fn timers(&self) -> &'a Timers {
        self.scheduler.timers_of(self.remote.index)
    }

    /// If so, it must run no more threads, and go to sleep.
    #[inline]
    pub(super) fn is_replaced(&self) -> bool {
        self.is_replaced.get()
    }

    /// For a worker that was found blocked, and runs again. False if it has been replaced.
    pub(super) fn rejoin(&self) -> bool {
        self.scheduler.pool.note_return();
        let has_rejoined = self.scheduler.idle.unblock(self.remote.index, 0, &self.guard);
        if has_rejoined {
            self.scheduler.monitor.resume_scans();
        } else {
            self.is_replaced.set(true);
        }
        has_rejoined
    }

    pub(super) fn flush_stacks(&self) {
        self.stacks.flush(&self.guard);
        self.scheduler.pool.report_free_stacks();
    }

    /// The worker is about to be busy, so the monitor must be up by `deadline` unless a sleeper is.
    #[inline]
    pub(super) fn leave_timers_to_monitor(&self, deadline: Nanos) {
        if deadline < self.scheduler.idle.timer_deadline() {
            self.scheduler.monitor.scan_by(deadline);
        }
    }

    /// Makes the calling OS thread the worker of `remote`, until it exits or the scheduler stops.
    /// It never allocates.
    pub(super) fn run(scheduler: &'a Scheduler, remote: &'a Remote, metrics: &'static Metrics) {
        remote.attach();
        let guard = NoPreempt::new();
        let worker = Worker {
            scheduler,
            remote,
            queue: LocalQueue::claim(&remote.queue),
            metrics,
            switch_state: SwitchState::of_this_thread(),
            policy: Policy::default(),
            thief: Thief::default(),
            is_replaced: Cell::new(false),
            stacks: StackCache::new(),
            events: RefCell::new(NO_EVENTS),
            random: RefCell::new(RandomPool::new()),
            // SAFETY: `guard` outlives the worker, and others reach it only under a guard of theirs.
            guard: unsafe { PreemptionOff::asserted() },
        };
        // SAFETY: the worker stays in place until the pointer is cleared. A panic in between ends
        // the process, as in every thread of the runtime's own.
        unsafe { guard.local().set_worker(ptr::from_ref(&worker).cast()) };
        // A signal handler may have deferred a call while there was a guard but no worker.
        scheduler.monitor.wake();
        while worker.sleep() {
            worker.work();
        }
        // SAFETY: null is always allowed.
        unsafe { guard.local().set_worker(ptr::null()) };
        metrics.give_back();
    }

    /// Runs threads until there are none to be found.
    fn work(&self) {
        let (scheduler, backoff) = (self.scheduler, &self.thief.backoff);
        backoff.note_wake();
        while let Some(choice) = steal::find_work(self) {
            if self.thief.end_search()
                && scheduler.idle.stop_searching()
                && scheduler.has_surplus_work()
            {
                scheduler.wake_idle_worker(&self.guard);
            }
            self.leave_timers_to_monitor(scheduler.earliest_timer());
            switch::run_threads(choice);
        }
        let helped = self.remote.helps.swap(NOBODY, Relaxed);
        if helped != NOBODY && !backoff.was_worth_waking() {
            scheduler.remote(helped).inspect(|helped| helped.set_wants_help(false));
        }
    }

    /// Sleeps until there may be work (true), or until this OS thread should exit.
    fn sleep(&self) -> bool {
        let (scheduler, guard) = (self.scheduler, &self.guard);
        scheduler.global.push_all(self.queue.drain(guard), guard);
        self.flush_stacks();
        self.is_replaced.set(false);
        let earliest = || scheduler.earliest_timer();
        let timer_deadline =
            scheduler.idle.fall_asleep(self.remote.index, self.thief.end_search(), earliest, guard);
        // Another worker's backlog can be left to it and the monitor; global work cannot.
        let wants_help = |other: &&Remote| other.wants_help() && other.queue.has_backlog();
        if scheduler.global.most_urgent().is_some() {
            scheduler.wake_idle_worker(guard);
        } else if let Some(other) = scheduler.awake_workers().find(wants_help) {
            scheduler.wake_helper(other.index, guard);
        }
        scheduler.pool.report_idle();
        let is_woken = sleep::until_woken(self, timer_deadline);
        if is_woken {
            if timer_deadline != NEVER {
                // Busy workers may have left timers to this one until just now.
                let others = scheduler.idle.awake_workers().filter(|&one| one != self.remote.index);
                others.for_each(|other| scheduler.timers_of(other).catch_up(guard));
            }
            self.thief.begin_search();
            self.remote.set_flag(flag::JUST_AWAKE);
            scheduler.monitor.scan_by(sys::now() + scheduler.config.scan_period());
        }
        is_woken
    }
}

/// What a signal handler may see of the worker that it has interrupted.
#[derive(Clone, Copy)]
pub(super) struct PinnedWorker<'a> {
    pub(super) scheduler: &'a Scheduler,
    pub(super) remote: &'a Remote,
    /// The thread pointer of the worker's own OS thread.
    pub(super) thread_pointer: usize,
}
