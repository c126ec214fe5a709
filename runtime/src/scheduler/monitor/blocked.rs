//! Workers that are blocked in the kernel: replacing them, and seeing when they are back.

use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_long};

use crate::metrics::{Counter, EXTERNAL};
use crate::scheduler::Scheduler;
use crate::scheduler::idle::Status;
use crate::scheduler::preempt::Request;
use crate::scheduler::remote::Remote;
use crate::sync::PreemptionOff;
use crate::sys::{Nanos, procfs};
use crate::tuning::{
    BATCH, BLOCKING_MEMORY, SPAWNER_HUNG_AFTER, SPAWNER_SLOW_AFTER, SPAWNER_STUCK_AFTER,
    STARVATION_TIME,
};

/// Calls that the kernel restarts after a signal, with no effect that the caller could see.
const RESTARTED: [c_long; 7] = [
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_wait4,
    libc::SYS_waitid,
    libc::SYS_flock,
    libc::SYS_openat,
    libc::SYS_accept4,
];

/// Has another worker take the place of `worker`, which was found blocked.
pub(super) fn replace(scheduler: &Scheduler, worker: &Remote, guard: &PreemptionOff) {
    EXTERNAL.count_shared(Counter::BlockedWorkers);
    scheduler.hand_off(worker, guard);
    scheduler.unconfirmed.insert(worker.index);
    scheduler.lock_holders.note_blocked_worker();
    // Even with no work waiting, somebody has to take over the timers.
    scheduler.wake_idle_worker(guard);
}

pub(super) struct BlockedWorkers<'a> {
    scheduler: &'a Scheduler,
    /// Since when work has waited for a spare.
    starved_since: Option<Nanos>,
    /// Once confirmed as blocked, workers are probed round robin, one a period.
    last_probed: usize,
    next_probe: Nanos,
    /// How many of those probes in a row have found nothing to be done, with no worker awake.
    futile_probes: usize,
    next_tick: Nanos,
}

impl<'a> BlockedWorkers<'a> {
    pub(super) fn new(scheduler: &'a Scheduler) -> BlockedWorkers<'a> {
        BlockedWorkers {
            scheduler,
            starved_since: None,
            last_probed: 0,
            next_probe: 0,
            futile_probes: 0,
            next_tick: 0,
        }
    }

    /// Whether there is no spare to be had, and no worker could be taken out of its call either.
    pub(super) fn are_beyond_help(&self) -> bool {
        self.scheduler.is_out_of_spares() && self.futile_probes > 2 * self.scheduler.idle.live()
    }

    /// `has_backlog` says that threads wait while no worker is free.
    pub(super) fn scan(&mut self, has_backlog: bool, now: Nanos, guard: &PreemptionOff) {
        let (scheduler, idle) = (self.scheduler, &self.scheduler.idle);
        let is_starved = has_backlog && idle.has_room();
        if idle.awake() > 0 || is_starved != self.starved_since.is_some() {
            self.futile_probes = 0;
        }
        self.starved_since = is_starved.then(|| self.starved_since.unwrap_or(now));
        if is_starved && scheduler.is_out_of_spares() && !scheduler.pool.has_warned() {
            scheduler.pool.wake_spawner();
        }
        scheduler.request_spare();
        self.tick(now);
        if now >= self.next_probe && idle.count(Status::Blocked) > 0 {
            (self.next_probe, self.futile_probes) =
                (now + scheduler.config.scan_period(), self.futile_probes + 1);
            if let Some(worker) = self.next_in_turn() {
                self.probe(worker, true, now, guard);
            }
        }
        for worker in
            scheduler.unconfirmed.iter(idle.extent()).filter_map(|index| scheduler.remote(index))
        {
            // Before the look at its queue, since the worker adds to that and then lists itself.
            scheduler.unconfirmed.remove(worker.index);
            let sample = worker.sample(guard);
            if self.needs_probes(worker) && !sample.is_confirmed_blocked {
                if now >= sample.next_probe {
                    self.probe(worker, false, now, guard);
                } else {
                    scheduler.unconfirmed.insert(worker.index);
                }
            }
            // It may have queued a thread just before its flag was set.
            if worker.queue.len() > 0 && idle.status(worker.index) == Status::Blocked {
                scheduler.rebalance(worker, guard);
            }
        }
    }

    /// Forgets old hand-offs. While there are new ones, no worker lasts long enough to see that a
    /// priority starves, so the levels are served in rotation now and then.
    fn tick(&mut self, now: Nanos) {
        let recent = &self.scheduler.recent_blocking;
        if now >= self.next_tick && recent.load(Relaxed) > 0 {
            self.next_tick = now + STARVATION_TIME / Nanos::from(BLOCKING_MEMORY);
            if recent.fetch_sub(1, Relaxed) == BLOCKING_MEMORY {
                self.scheduler.lock_holders.note_blocked_worker();
            }
        }
    }

    fn needs_probes(&self, worker: &Remote) -> bool {
        self.scheduler.idle.status(worker.index) == Status::Blocked
            && !worker.is_in_blocking_call.load(Relaxed)
    }

    /// Looks at only a few of what may be thousands.
    fn next_in_turn(&mut self) -> Option<&'a Remote> {
        let (scheduler, extent, last) =
            (self.scheduler, self.scheduler.idle.extent(), self.last_probed);
        let is_blocked = |&index: &usize| scheduler.idle.status(index) == Status::Blocked;
        for index in (1..=extent).map(|step| (last + step) % extent).filter(is_blocked).take(BATCH)
        {
            self.last_probed = index;
            if let Some(worker) = scheduler.remote(index).filter(|worker| self.needs_probes(worker))
            {
                return Some(worker);
            }
        }
        None
    }

    fn probe(&mut self, worker: &Remote, may_force: bool, now: Nanos, guard: &PreemptionOff) {
        let (scheduler, run, mut sample) = (self.scheduler, worker.run(), worker.sample(guard));
        sample.probe(worker.os_thread(), now, true);
        sample.next_probe = now + scheduler.config.scan_period();
        sample.is_confirmed_blocked = sample.is_asleep;
        worker.set_sample(sample, guard);
        if !sample.is_asleep {
            if !scheduler.idle.unblock(worker.index, 0, guard) {
                // The worker has been replaced, so its thread must queue like any other.
                scheduler.request_preemption(Request::Ordinary, worker, run);
                scheduler.unconfirmed.insert(worker.index);
            }
        } else if may_force && self.should_preempt_in_call(worker.os_thread(), now) {
            self.futile_probes = 0;
            scheduler.lock_holders.note_blocked_worker();
            scheduler.request_preemption(Request::InSystemCall, worker, run);
        }
    }

    /// Whether work waits for a spare that is not coming, and `os_thread` should be taken out of its
    /// call instead: the holder of the C lock that it, or the spawner, waits for may be preempted.
    fn should_preempt_in_call(&self, os_thread: c_int, now: Nanos) -> bool {
        let Some(since) = self.starved_since else { return false };
        let is_out_of_spares = self.scheduler.is_out_of_spares();
        let due_since = since.max(self.scheduler.next_spare_at());
        let late_by = if is_out_of_spares { 0 } else { now.saturating_sub(due_since) };
        let may_interrupt = |call| {
            call == libc::SYS_futex
                || (late_by > SPAWNER_STUCK_AFTER && RESTARTED.contains(&call))
                || late_by > SPAWNER_HUNG_AFTER
        };
        (is_out_of_spares || late_by > SPAWNER_SLOW_AFTER)
            && procfs::system_call(os_thread).is_none_or(may_interrupt)
    }
}
