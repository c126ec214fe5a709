//! The monitor: the OS thread that scans a runtime's workers while any is awake.
//!
//! It signals only a worker that is not asleep in the kernel, whose thread has used up its slice or
//! is outranked, while another thread waits that no idle worker can take. It never allocates, logs or
//! takes a lock that user code can hold.

#![forbid(unsafe_code)]

mod backlog;
mod blocked;
mod inbox;
mod sample;

use std::sync::atomic::Ordering::Relaxed;

use self::backlog::Backlog;
use self::blocked::BlockedWorkers;
use self::sample::WorkerSample;
use super::idle::Status;
use super::poller::NO_EVENTS;
use super::preempt::{Outcome, Request};
use super::remote::{Remote, flag};
use super::{Scheduler, defer, trace};
use crate::sync::PreemptionOff;
use crate::sys::{self, NEVER, Nanos};
use crate::task::{Batch, Event, NoPreempt};
use crate::tuning::{
    BLOCKED_AFTER, IMMINENT_TIMER, LONGEST_MONITOR_SLEEP, LONGEST_SCAN_PERIOD,
    SHORTEST_MONITOR_SLEEP, SHORTEST_SCAN_PERIOD, UNPREEMPTIBLE_AFTER, WAKE_THROTTLE_PERIOD,
};

pub(super) use self::inbox::Inbox;

impl inbox::Sleeper for Event {
    fn wake(&self) {
        self.wake_os_thread();
    }

    fn sleep(&self, deadline: Nanos) {
        self.sleep_and_reset(deadline);
    }
}

/// The monitor's memory, which its creator allocates for it.
pub(super) struct Samples(Vec<WorkerSample>);

impl Samples {
    pub(super) fn new(scheduler: &Scheduler) -> Samples {
        Samples(vec![WorkerSample::BLANK; scheduler.remotes.len()])
    }
}

pub(super) struct Monitor<'a> {
    scheduler: &'a Scheduler,
    samples: Vec<WorkerSample>,
    blocked: BlockedWorkers<'a>,
    period: Nanos,
    /// When the last scan began.
    now: Nanos,
    next_scan: Nanos,
    next_slice: Nanos,
    next_eager: Nanos,
    /// After a hand-off, scans are frequent until then, since blocking calls tend to come in groups.
    frequent_until: Nanos,
}

impl<'a> Monitor<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, Samples(samples): Samples) -> Monitor<'a> {
        let period = scheduler.config.slice.min(LONGEST_SCAN_PERIOD);
        let blocked = BlockedWorkers::new(scheduler, period);
        Monitor {
            scheduler,
            samples,
            blocked,
            period,
            now: 0,
            next_scan: 0,
            next_slice: 0,
            next_eager: 0,
            frequent_until: 0,
        }
    }

    pub(super) fn run(&mut self) {
        let scheduler = self.scheduler;
        sys::request_short_kernel_slice();
        while !scheduler.pool.is_stopping() {
            defer::run_deferred();
            self.await_imminent_timer();
            let all_confirmed = self.scan(&NoPreempt::new());
            let is_quiet = || {
                scheduler.idle.awake() == 0
                    && scheduler.idle.count(Status::Asleep) > 0
                    && scheduler
                        .workers_that_are(Status::Blocked)
                        .all(|worker| worker.queue.len() == 0)
            };
            let earliest = self.earliest_next_scan();
            let next_scan = self.next_scan.max(earliest);
            let deadline = if all_confirmed && is_quiet() { NEVER } else { next_scan };
            scheduler.pool.report_activity();
            scheduler.monitor.sleep(deadline, || {
                self.own_timer().max(earliest).min(if is_quiet() { NEVER } else { next_scan })
            });
        }
    }

    /// The earliest timer, unless a sleeping worker will wake for it.
    fn own_timer(&self) -> Nanos {
        let earliest = self.scheduler.earliest_timer();
        if earliest < self.scheduler.idle.timer_deadline() { earliest } else { NEVER }
    }

    /// Linux leaves a thread that wakes before it has slept as long as it ran behind a busy worker,
    /// for milliseconds. So the monitor sleeps at least twice as long as its scan took.
    fn earliest_next_scan(&self) -> Nanos {
        let now = sys::now();
        now + (2 * (now - self.now)).clamp(SHORTEST_MONITOR_SLEEP, LONGEST_MONITOR_SLEEP)
    }

    /// Waits for a timer that is almost due, so that one scan handles both it and the regular work.
    fn await_imminent_timer(&self) {
        let (timer, now) = (self.own_timer(), sys::now());
        if (now..now + IMMINENT_TIMER).contains(&timer) && now >= self.next_scan {
            sys::sleep_until(timer.max(now + SHORTEST_MONITOR_SLEEP));
        }
    }

    /// Returns whether no blocked worker needs another scan.
    fn scan(&mut self, guard: &PreemptionOff) -> bool {
        let scheduler = self.scheduler;
        self.now = sys::now();
        self.next_scan = self.now + self.interval();
        self.deliver(scheduler.fire_timers(self.now, guard), guard);
        if let Some(poller) = scheduler.unowned_poller() {
            self.deliver(poller.poll(&mut { NO_EVENTS }, guard), guard);
            // An idle worker would see events at once, where we see them once a period.
            scheduler.wake_idle_worker(guard);
        }
        if self.now >= self.next_slice {
            self.next_slice = self.now + scheduler.config.slice;
            self.flag_busy_workers(flag::SLICE);
        }
        if self.now >= self.next_eager {
            self.next_eager = self.now + WAKE_THROTTLE_PERIOD;
            scheduler.wakes_eagerly.store(true, Relaxed);
        }
        let mut backlog = Backlog::find(scheduler, &self.samples, guard);
        for worker in scheduler.workers_that_are(Status::Awake) {
            self.scan_awake(worker, backlog.as_mut(), guard);
        }
        self.blocked.scan(&mut self.samples, backlog.is_some(), self.now, guard)
    }

    fn interval(&self) -> Nanos {
        if self.now < self.frequent_until { self.period.min(BLOCKED_AFTER) } else { self.period }
    }

    fn scan_again_at(&mut self, time: Nanos) {
        if time > self.now {
            self.next_scan = self.next_scan.min(time.max(self.now + SHORTEST_SCAN_PERIOD));
        }
    }

    fn flag_busy_workers(&self, flag: u32) {
        for status in [Status::Awake, Status::Blocked] {
            let unflagged =
                self.scheduler.workers_that_are(status).filter(|worker| worker.flags() & flag == 0);
            unflagged.for_each(|worker| worker.set_flag(flag));
        }
    }

    fn deliver(&self, threads: Batch, guard: &PreemptionOff) {
        if !threads.is_empty() {
            trace::waits_ended(&threads, guard);
            self.scheduler.global.push_all(threads, guard);
            self.flag_busy_workers(flag::DUE);
        }
    }

    fn scan_awake(
        &mut self,
        worker: &Remote,
        backlog: Option<&mut Backlog>,
        guard: &PreemptionOff,
    ) {
        let (config, run) = (&self.scheduler.config, worker.run());
        let mut sample = self.samples[worker.index];
        if run != sample.run {
            let follows_preemption = run.number() == sample.run.number() + 1
                && worker.preempt.outcome() == Outcome::Preempted;
            sample.restart(follows_preemption, self.now, self.interval() / 2);
        }
        sample.run = run;
        if run.level().is_some() {
            let should_preempt = backlog.is_some_and(|backlog| {
                backlog.should_preempt(worker, &mut sample, config, self.now)
            });
            self.preempt_or_hand_off(worker, &mut sample, should_preempt, guard);
            self.scan_again_at(sample.since.saturating_add(config.slice));
        }
        self.samples[worker.index] = sample;
    }

    /// Signals the worker, has it replaced, or leaves it be.
    fn preempt_or_hand_off(
        &mut self,
        worker: &Remote,
        sample: &mut WorkerSample,
        should_preempt: bool,
        guard: &PreemptionOff,
    ) {
        let outcome = sample.requested_at.map(|_| worker.preempt.outcome());
        let pause =
            if outcome == Some(Outcome::InLibc) { SHORTEST_SCAN_PERIOD } else { self.period };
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
                blocked::hand_off(self.scheduler, worker, guard);
                self.frequent_until = self.now + LONGEST_SCAN_PERIOD;
                return self.scan_again_at(self.now + BLOCKED_AFTER);
            }
            if wants_request && !sample.is_asleep {
                self.scheduler.request_preemption(Request::Ordinary, worker, sample.run);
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
