//! The threads that wait while no worker is free, and which running thread should make way.

use std::sync::atomic::Ordering::Relaxed;

use super::sample::WorkerSample;
use crate::config::Config;
use crate::scheduler::Scheduler;
use crate::scheduler::level::Level;
use crate::scheduler::preempt::Request;
use crate::scheduler::remote::Remote;
use crate::sync::PreemptionOff;
use crate::sys::{AT_ONCE, NEVER, Nanos};

#[derive(Clone, Copy)]
pub(super) struct Backlog {
    /// Whether any worker could take some of the threads.
    is_for_all: bool,
    /// The most urgent level in the global queue, and how many threads there still need a worker.
    urgent: Option<(Level, usize)>,
    /// The least urgent level that a worker runs.
    least_running: Option<Level>,
}

impl Backlog {
    /// Wakes a worker for whatever waits, and describes it if there is none to be had.
    pub(super) fn find(scheduler: &Scheduler, guard: &PreemptionOff) -> Option<Backlog> {
        let awake = || scheduler.awake_workers();
        let is_for_all = scheduler.has_surplus_work();
        let keeps_one_waiting =
            |worker: &Remote| worker.queue.len() > 0 && worker.run() == worker.sample(guard).run;
        let most_urgent = scheduler.global.most_urgent();
        ((is_for_all || awake().any(keeps_one_waiting)) && !scheduler.wake_idle_worker(guard)).then(
            || Backlog {
                is_for_all,
                urgent: most_urgent.map(|level| (level, scheduler.global.waiting(level))),
                least_running: awake().filter_map(|worker| worker.run().level()).max(),
            },
        )
    }

    /// Whether woken threads wait for which no worker is being preempted.
    pub(super) fn has_woken(&self) -> bool {
        matches!(self.urgent, Some((Level::Woken, 1..)))
    }

    /// A request, if the thread on `worker` must make way or has used up its slice while others wait.
    pub(super) fn preemption_of(
        &mut self,
        worker: &Remote,
        sample: &mut WorkerSample,
        config: &Config,
        now: Nanos,
    ) -> Option<Request> {
        if !config.preemption {
            return None;
        }
        let has_own_work = worker.queue.len() > 0;
        let is_used_up = sample.has_used_up(config.slice, worker.os_thread(), now);
        if let Some((level, waiting @ 1..)) = &mut self.urgent
            && sample.run.level() == self.least_running
            && makes_way_at(*level, worker, sample, config) <= now
            // A brief thread must not lose its place because the kernel has preempted its worker.
            && (sample.run.is_outranked_by(*level) || sample.has_computed_for(config.quantum() / 2, worker.os_thread()))
        {
            *waiting -= 1;
            let is_early =
                *level == Level::Woken && !is_used_up && sample.run.has_normal_priority();
            return Some(if is_early { Request::ForWoken } else { Request::Ordinary });
        }
        ((has_own_work && sample.run.is_outranked_by(Level::Normal))
            || (is_used_up && (has_own_work || self.is_for_all)))
            .then_some(Request::Ordinary)
    }
}

/// When a thread of `level` may cut the run on `worker` short.
pub(super) fn makes_way_at(
    level: Level,
    worker: &Remote,
    sample: &WorkerSample,
    config: &Config,
) -> Nanos {
    let run = sample.run;
    if level != Level::Woken || !run.has_normal_priority() || run.is_boosted() {
        return if run.is_outranked_by(level) { AT_ONCE } else { NEVER };
    }
    let has_had_quantum_at =
        if run.level() == Some(Level::Normal) { sample.since + config.quantum() } else { AT_ONCE };
    has_had_quantum_at.max(worker.protected_until.load(Relaxed))
}
