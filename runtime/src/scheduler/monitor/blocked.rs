//! Workers that are blocked in the kernel: replacing them, and seeing when they are back.

use libc::{c_int, c_long};

use super::sample::WorkerSample;
use crate::metrics::{Counter, EXTERNAL};
use crate::scheduler::Scheduler;
use crate::scheduler::idle::Status;
use crate::scheduler::preempt::Request;
use crate::scheduler::remote::{Remote, flag};
use crate::sync::PreemptionOff;
use crate::sys::{Nanos, procfs};
use crate::tuning::{SPAWNER_SLOW_AFTER, SPAWNER_STUCK_AFTER};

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

/// Has another worker take the place of `worker`, and its threads.
pub(super) fn hand_off(scheduler: &Scheduler, worker: &Remote, guard: &PreemptionOff) {
    scheduler.idle.mark_blocked(worker.index, guard);
    EXTERNAL.count_shared(Counter::BlockedWorkers);
    worker.set_flag(flag::BLOCKED);
    scheduler.global.push_all(worker.queue.drain(guard), guard);
    scheduler.lock_holders.note_blocked_worker();
    // Even with no work waiting, somebody has to take over the timers.
    scheduler.wake_idle_worker(guard);
}

pub(super) struct BlockedWorkers<'a> {
    scheduler: &'a Scheduler,
    period: Nanos,
    /// Since when work has waited for a spare.
    starved_since: Option<Nanos>,
    /// Once confirmed as blocked, workers are probed round robin, one a period.
    last_probed: usize,
    next_probe: Nanos,
}

impl<'a> BlockedWorkers<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, period: Nanos) -> BlockedWorkers<'a> {
        BlockedWorkers { scheduler, period, starved_since: None, last_probed: 0, next_probe: 0 }
    }

    /// Returns whether none of them needs another scan. `has_backlog` says that threads wait while
    /// no worker is free.
    pub(super) fn scan(
        &mut self,
        samples: &mut [WorkerSample],
        has_backlog: bool,
        now: Nanos,
        guard: &PreemptionOff,
    ) -> bool {
        let scheduler = self.scheduler;
        let is_starved = has_backlog && scheduler.idle.has_room();
        self.starved_since = is_starved.then(|| self.starved_since.unwrap_or(now));
        let should_warn = is_starved && !scheduler.pool.has_warned();
        if scheduler.idle.excess_workers() < 0 && (should_warn || !self.is_at_cap()) {
            scheduler.pool.wake_spawner();
        }
        let blocked = || scheduler.workers_that_are(Status::Blocked);
        let mut chosen = None;
        if now >= self.next_probe {
            let indices = || blocked().map(|worker| worker.index);
            chosen = indices().find(|&index| index > self.last_probed).or(indices().next());
            (self.last_probed, self.next_probe) = (chosen.unwrap_or(0), now + self.period);
        }
        let mut all_confirmed = true;
        for worker in blocked() {
            let (sample, is_chosen) = (&mut samples[worker.index], chosen == Some(worker.index));
            if is_chosen || (!sample.is_confirmed_blocked && now >= sample.next_probe) {
                self.probe(worker, sample, is_chosen, now, guard);
            }
            // It may have queued a thread just before its flag was set.
            if worker.queue.len() > 0 {
                scheduler.rebalance(worker, guard);
            }
            all_confirmed &= sample.is_confirmed_blocked;
        }
        all_confirmed
    }

    fn is_at_cap(&self) -> bool {
        self.scheduler.idle.count(Status::Unused) == 0
    }

    fn probe(
        &self,
        worker: &Remote,
        sample: &mut WorkerSample,
        may_force: bool,
        now: Nanos,
        guard: &PreemptionOff,
    ) {
        let (scheduler, run) = (self.scheduler, worker.run());
        sample.probe(worker.os_thread(), now, true);
        sample.next_probe = now + self.period;
        sample.is_confirmed_blocked = sample.is_asleep;
        if !sample.is_asleep {
            if !scheduler.idle.unblock(worker.index, guard) {
                // The worker has been replaced, so its thread must queue like any other.
                scheduler.request_preemption(Request::Ordinary, worker, run);
            }
        } else if may_force && self.should_preempt_in_call(worker.os_thread(), now) {
            scheduler.lock_holders.note_blocked_worker();
            scheduler.request_preemption(Request::InSystemCall, worker, run);
        }
    }

    /// Whether work waits for a spare that is not coming, and `os_thread` should be taken out of its
    /// call instead: the holder of the C lock that it, or the spawner, waits for may be preempted.
    fn should_preempt_in_call(&self, os_thread: c_int, now: Nanos) -> bool {
        let Some(starved_for) = self.starved_since.map(|since| now - since) else { return false };
        let spawner_is_stuck = !self.is_at_cap() && starved_for > SPAWNER_STUCK_AFTER;
        let may_interrupt =
            |call| call == libc::SYS_futex || (spawner_is_stuck && RESTARTED.contains(&call));
        (self.is_at_cap() || starved_for > SPAWNER_SLOW_AFTER)
            && procfs::system_call(os_thread).is_none_or(may_interrupt)
    }
}
