//! The monitor: the OS thread that scans a runtime's workers while any is awake.
//!
//! It signals only a worker that is not asleep in the kernel, whose thread has used up its slice or
//! is outranked, while another thread waits that no idle worker can take. It never allocates, logs or
//! takes a lock that user code can hold.

#![forbid(unsafe_code)]

mod backlog;
mod blocked;
mod extra_workers;
mod inbox;
mod pace;
mod sample;
mod sleeper;

use std::sync::atomic::Ordering::Relaxed;

use self::backlog::{Backlog, makes_way_at};
use self::blocked::BlockedWorkers;
use self::extra_workers::ExtraWorkers;
use self::pace::Pace;
use super::idle::Status;
use super::level::Level;
use super::poller::{NO_EVENTS, Poller};
use super::preempt::{Outcome, Request};
use super::remote::{Remote, flag};
use super::{Scheduler, defer};
use crate::sync::PreemptionOff;
use crate::sys::{self, NEVER, Nanos};
use crate::task::NoPreempt;
use crate::tuning::{
    BLOCKED_AFTER, HELP_RETRY_PERIOD, IDLE_SCAN_PERIOD, RECLAIM_PERIOD, SHORTEST_SCAN_PERIOD,
    UNPREEMPTIBLE_AFTER,
};

pub(super) use self::inbox::Inbox;
pub(super) use self::sample::WorkerSample;
pub(super) use self::sleeper::MonitorSleeper;

pub(super) struct Monitor<'a> {
    scheduler: &'a Scheduler,
    blocked: BlockedWorkers<'a>,
    extra: ExtraWorkers,
    /// When the last scan began.
    now: Nanos,
    next_scan: Nanos,
    next_slice: Nanos,
    next_help: Nanos,
    next_flush: Nanos,
    pace: Pace,
    /// Whether a descriptor that becomes ready should end the next sleep.
    watches_poller: bool,
}

impl<'a> Monitor<'a> {
    pub(super) fn new(scheduler: &'a Scheduler) -> Monitor<'a> {
        Monitor {
            scheduler,
            extra: ExtraWorkers::default(),
            blocked: BlockedWorkers::new(scheduler),
            now: 0,
            next_scan: 0,
            next_slice: 0,
            next_help: 0,
            next_flush: 0,
            pace: Pace::default(),
            watches_poller: false,
        }
    }

    /// Scans until the runtime stops, or `is_replaced`.
    pub(super) fn run(&mut self, is_replaced: impl Fn() -> bool) {
        let scheduler = self.scheduler;
        sys::request_short_kernel_slice();
        let mut has_events = false;
        while !scheduler.pool.is_stopping() && !is_replaced() {
            defer::run_deferred();
            self.scan(has_events, &NoPreempt::new());
            let earliest = pace::end_of_rest(self.now);
            let next_scan = self.next_scan.max(earliest);
            let deadline = if self.idle_until().is_some() { NEVER } else { next_scan };
            scheduler.pool.report_activity();
            let deadline = scheduler.monitor.publish(deadline, || {
                self.own_timer().max(earliest).min(self.idle_until().unwrap_or(next_scan))
            });
            // Only briefly: once the program has closed the descriptors, nothing interrupts such a sleep.
            let watches_poller = self.watches_poller && deadline <= next_scan;
            let poller = scheduler.poller().filter(|_| watches_poller).map(|_| &*scheduler.epoll);
            // Either of those would end the sleep too soon.
            if self.pace.expects_wake
                || (poller.is_some() && (has_events || self.pace.expects_work))
            {
                sys::sleep_until(earliest);
            }
            has_events = scheduler.monitor.sleeper().sleep(deadline, poller);
        }
    }

    /// When to scan again, if no worker needs watching.
    fn idle_until(&self) -> Option<Nanos> {
        let (scheduler, idle) = (self.scheduler, &self.scheduler.idle);
        if idle.awake() > 0
            || self.pace.expects_work
            || idle.target() as usize > scheduler.config.workers
            || scheduler.unconfirmed.iter(idle.extent()).next().is_some()
        {
            None
        } else if idle.count(Status::Asleep) > 0 {
            // The sleeper that wakes for a timer then has no need to wake the monitor.
            Some(idle.timer_deadline().max(self.now).saturating_add(scheduler.config.scan_period()))
        } else {
            self.blocked.are_beyond_help().then_some(self.now + IDLE_SCAN_PERIOD)
        }
    }

    /// The earliest timer, unless a sleeping worker will wake for it.
    fn own_timer(&self) -> Nanos {
        let earliest = self.scheduler.earliest_timer();
        if earliest < self.scheduler.idle.timer_deadline() { earliest } else { NEVER }
    }

    fn scan(&mut self, has_events: bool, guard: &PreemptionOff) {
        let scheduler = self.scheduler;
        let last_scan = std::mem::replace(&mut self.now, sys::now());
        let found_by_workers = scheduler.poller().map_or(0, Poller::take_found);
        self.pace.begin_scan(found_by_workers, last_scan, self.now, &scheduler.config);
        self.next_scan = self.now + self.interval();
        scheduler.push_due(scheduler.fire_timers(self.now, guard), guard);
        if let Some(poller) = scheduler.poller()
            && (has_events || scheduler.unowned_poller().is_some())
        {
            scheduler.push_due(poller.poll_for_monitor(&mut { NO_EVENTS }, guard), guard);
            // An idle worker should sleep in the poller, and run at once what it finds there.
            scheduler.wake_idle_worker(guard);
        }
        scheduler.report_suspect_descriptors();
        if self.now >= self.next_flush {
            self.next_flush = self.now + RECLAIM_PERIOD;
            scheduler.awake_workers().for_each(|worker| self.ask_for_free_stacks(worker, guard));
        }
        if self.now >= self.next_slice {
            self.next_slice = self.now + scheduler.config.slice;
            let unflagged = scheduler.awake_workers().filter(|one| one.flags() & flag::SLICE == 0);
            unflagged.for_each(|worker| worker.set_flag(flag::SLICE));
        }
        if self.now >= self.next_help {
            self.next_help = self.now + HELP_RETRY_PERIOD;
            scheduler.awake_workers().for_each(|worker| worker.set_wants_help(true));
            super::sleep::remind_spares(scheduler);
        }
        let mut backlog = Backlog::find(scheduler, guard);
        for worker in scheduler.awake_workers() {
            self.scan_awake(worker, backlog.as_mut(), guard);
        }
        let has_woken = backlog.is_some_and(|backlog| backlog.has_woken());
        let may_make_way = |worker: &Remote| worker.run().level() >= Some(Level::Woken);
        if has_woken && scheduler.config.preemption && scheduler.awake_workers().any(may_make_way) {
            self.scan_again_at(self.now + scheduler.config.quantum());
        }
        self.watches_poller = !has_woken
            && !scheduler.idle.has_room()
            && (!self.pace.workers_keep_up || self.all_compute(guard));
        self.extra.adjust(scheduler, backlog.is_some(), self.now, guard);
        self.blocked.scan(backlog.is_some(), self.now, guard);
    }

    /// A worker that never sleeps would keep them for good, and one that never switches needs a signal.
    fn ask_for_free_stacks(&self, worker: &Remote, guard: &PreemptionOff) {
        let (mut sample, finished) = (worker.sample(guard), worker.finished.get());
        if worker.flags() & flag::FLUSH != 0 && !sample.is_asleep {
            self.scheduler.request_preemption(Request::Ordinary, worker, worker.run());
        } else if std::mem::replace(&mut sample.finished, finished) != finished {
            worker.set_flag(flag::FLUSH);
            worker.set_sample(sample, guard);
        }
    }

    /// Whether every awake worker has been in one run for a quantum.
    fn all_compute(&self, guard: &PreemptionOff) -> bool {
        self.scheduler.awake_workers().all(|worker| {
            makes_way_at(Level::Woken, worker, &worker.sample(guard), &self.scheduler.config)
                <= self.now
        })
    }

    fn interval(&self) -> Nanos {
        self.pace.interval(&self.scheduler.config, self.now)
    }

    fn scan_again_at(&mut self, time: Nanos) {
        if time > self.now {
            self.next_scan = self.next_scan.min(time.max(self.now + SHORTEST_SCAN_PERIOD));
        }
    }

    fn scan_awake(
        &mut self,
        worker: &Remote,
        mut backlog: Option<&mut Backlog>,
        guard: &PreemptionOff,
    ) {
        let (config, run) = (&self.scheduler.config, worker.run());
        let mut sample = worker.sample(guard);
        if run != sample.run {
            let follows_preemption = run.number() == sample.run.number() + 1
                && worker.preempt.outcome() == Outcome::Preempted;
            sample.restart(follows_preemption, self.now, self.interval() / 2);
            worker.last_long_run.fetch_max(run.number(), Relaxed);
        }
        sample.run = run;
        if run.level().is_some() {
            let request = backlog
                .as_mut()
                .and_then(|backlog| backlog.preemption_of(worker, &mut sample, config, self.now));
            self.preempt_or_hand_off(worker, &mut sample, request, guard);
            if backlog.is_some_and(|backlog| backlog.has_woken()) {
                self.scan_again_at(makes_way_at(Level::Woken, worker, &sample, config));
            }
            self.scan_again_at(sample.since.saturating_add(config.slice));
        }
        worker.set_sample(sample, guard);
    }

    /// Signals the worker, has it replaced, or leaves it be.
    fn preempt_or_hand_off(
        &mut self,
        worker: &Remote,
        sample: &mut WorkerSample,
        request: Option<Request>,
        guard: &PreemptionOff,
    ) {
        let should_preempt = request.is_some();
        let outcome = sample.requested_at.map(|_| worker.preempt.outcome());
        let pause = if outcome == Some(Outcome::InLibc) {
            SHORTEST_SCAN_PERIOD
        } else {
            self.scheduler.config.scan_period()
        };
        let next_request = sample.requested_at.map_or(0, |at| at + pause);
        let wants_request = should_preempt && self.now >= next_request;
        if self.now >= sample.next_probe || (wants_request && !sample.is_asleep) {
            let was_asleep = sample.is_asleep;
            sample.probe(worker.os_thread(), self.now, wants_request);
            sample.next_probe =
                self.now + if sample.is_asleep { BLOCKED_AFTER } else { self.interval() };
            sample.overdue_from = (should_preempt && outcome != Some(Outcome::Hinted))
                .then(|| sample.overdue_from.unwrap_or(sample.processor_time));
            let is_unpreemptible = sample
                .overdue_from
                .is_some_and(|from| sample.processor_time > from + UNPREEMPTIBLE_AFTER);
            if ((was_asleep && sample.is_asleep) || is_unpreemptible) && worker.run() == sample.run
            {
                sample.overdue_from = None;
                blocked::replace(self.scheduler, worker, guard);
                self.pace.note_hand_off(self.now);
                return self.scan_again_at(self.now + BLOCKED_AFTER);
            }
            if let Some(request) = request.filter(|_| wants_request && !sample.is_asleep) {
                // A woken thread may run, and then another that computes.
                worker.last_long_run.store(sample.run.number() + 2, Relaxed);
                self.scheduler.request_preemption(request, worker, sample.run);
                self.pace.note_request(request, sample.run, self.now);
                sample.note_request(worker.os_thread(), self.now);
            }
        }
        if sample.is_asleep {
            self.scan_again_at(sample.next_probe);
        } else if should_preempt {
            self.scan_again_at(next_request);
        }
    }
}
