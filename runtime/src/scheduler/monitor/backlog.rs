//! The threads that wait while no worker is free, and which running thread should make way.

use super::sample::WorkerSample;
use crate::config::Config;
use crate::scheduler::Scheduler;
use crate::scheduler::idle::Status;
use crate::scheduler::level::Level;
use crate::scheduler::remote::Remote;
use crate::sync::PreemptionOff;
use crate::sys::Nanos;

#[derive(Clone, Copy)]
pub(super) struct Backlog {
    /// Whether any worker could take some of the threads.
    is_for_all: bool,
    /// The most urgent level in the global queue, and how many threads there still need a worker.
    urgent: Option<(Level, usize)>,
    /// The least urgent level that a worker runs.
    least_running: Option<Level>,
    /// Whether all the threads are expired, or less urgent still.
    is_all_expired: bool,
}

impl Backlog {
    /// Wakes a worker for whatever waits, and describes it if there is none to be had. `samples`
    /// are from the last scan.
    pub(super) fn find(
        scheduler: &Scheduler,
        samples: &[WorkerSample],
        guard: &PreemptionOff,
    ) -> Option<Backlog> {
        let awake = || scheduler.workers_that_are(Status::Awake);
        let is_for_all = scheduler.has_surplus_work();
        let keeps_one_waiting =
            |worker: &Remote| worker.queue.len() > 0 && worker.run() == samples[worker.index].run;
        let most_urgent = scheduler.global.most_urgent();
        ((is_for_all || awake().any(keeps_one_waiting)) && !scheduler.wake_idle_worker(guard)).then(
            || Backlog {
                is_for_all,
                urgent: most_urgent.map(|level| (level, scheduler.global.waiting(level))),
                least_running: awake().filter_map(|worker| worker.run().level()).max(),
                is_all_expired: most_urgent >= Some(Level::Expired)
                    && awake().all(|worker| worker.queue.len() == 0),
            },
        )
    }

    /// Whether the thread on `worker` is outranked, or has used up its slice while others wait.
    pub(super) fn should_preempt(
        &mut self,
        worker: &Remote,
        sample: &mut WorkerSample,
        config: &Config,
        now: Nanos,
    ) -> bool {
        if !config.preemption {
            return false;
        }
        let has_own_work = worker.queue.len() > 0;
        if let Some((level, waiting @ 1..)) = &mut self.urgent
            && sample.run.is_outranked_by(*level)
            && sample.run.level() == self.least_running
        {
            *waiting -= 1;
            return true;
        }
        let is_among_expired = self.is_all_expired && sample.run.level() == Some(Level::Expired);
        let slice = if is_among_expired { config.long_slice } else { config.slice };
        let is_used_up = sample.has_used_up(slice, worker.os_thread(), now);
        (has_own_work && sample.run.is_outranked_by(Level::Normal))
            || (is_used_up && (has_own_work || self.is_for_all))
    }
}
