//! Lets more workers be awake while they spend their time in calls too short for a hand-off.
//!
//! Their number grows while threads wait, the workers leave processors unused, and one that is picked
//! in turn is asleep in the kernel. It shrinks as soon as one of those is no longer so.

use crate::scheduler::Scheduler;
use crate::scheduler::remote::Remote;
use crate::sync::PreemptionOff;
use crate::sys::{self, Nanos, processors, procfs};
use crate::tuning::{
    EXTRA_WORKER_STEPS, GROW_BELOW_PERCENT, LONGEST_SCAN_PERIOD, MOST_EXTRA_WORKERS,
    SHRINK_ABOVE_PERCENT,
};

#[derive(Default)]
pub(super) struct ExtraWorkers {
    adjusted_at: Nanos,
    /// Picks the worker to look at.
    turn: usize,
    /// Whether the last look found a worker asleep. One page fault should start nothing.
    was_asleep: bool,
}

impl ExtraWorkers {
    /// `has_backlog` says that threads wait while no worker is free.
    pub(super) fn adjust(
        &mut self,
        scheduler: &Scheduler,
        has_backlog: bool,
        now: Nanos,
        guard: &PreemptionOff,
    ) {
        let (idle, workers) = (&scheduler.idle, scheduler.config.workers as u32);
        let (target, elapsed) = (idle.target(), now - self.adjusted_at);
        if elapsed < LONGEST_SCAN_PERIOD
            || (!has_backlog && target == workers && !idle.is_over_target())
        {
            return;
        }
        self.adjusted_at = now;
        let available = elapsed.saturating_mul(scheduler.config.workers.min(processors()) as Nanos);
        let percent = used_time(scheduler, elapsed, guard).saturating_mul(100) / available;
        let step = target.div_ceil(EXTRA_WORKER_STEPS);
        let (more, fewer) =
            ((target + step).min(workers + MOST_EXTRA_WORKERS), (target - step).max(workers));
        let was_asleep = std::mem::take(&mut self.was_asleep);
        // Places that nobody can fill would keep the monitor from resting.
        let new = if !has_backlog || (idle.has_room() && scheduler.is_out_of_spares()) {
            fewer.max(idle.awake().min(target))
        } else if percent > SHRINK_ABOVE_PERCENT {
            fewer
        } else if percent >= GROW_BELOW_PERCENT || idle.has_room() {
            target
        } else if self.finds_one_asleep(scheduler) {
            self.was_asleep = true;
            if was_asleep || target > workers { more } else { target }
        } else {
            fewer
        };
        if new != target || idle.is_over_target() {
            set_target(scheduler, new, guard);
        }
        if new > workers {
            scheduler.note_blocking();
        }
    }

    fn finds_one_asleep(&mut self, scheduler: &Scheduler) -> bool {
        self.turn = self.turn.wrapping_add(1);
        let worker =
            scheduler.awake_workers().nth(self.turn % scheduler.idle.awake().max(1) as usize);
        worker.is_some_and(|worker| {
            runs_thread(worker) && procfs::is_asleep(worker.os_thread()) == Some(true)
        })
    }
}

fn runs_thread(worker: &Remote) -> bool {
    worker.run().level().is_some()
}

/// The processor time that the awake workers have had in the last `elapsed`.
fn used_time(scheduler: &Scheduler, elapsed: Nanos, guard: &PreemptionOff) -> Nanos {
    let used_by = |worker: &Remote| {
        let time = sys::processor_time(worker.os_thread());
        let before = std::mem::replace(&mut worker.sample.lock(guard).counted_time, time);
        time.saturating_sub(before).min(elapsed)
    };
    scheduler.awake_workers().map(used_by).sum()
}

fn set_target(scheduler: &Scheduler, target: u32, guard: &PreemptionOff) {
    scheduler.idle.set_target(target, guard);
    let surplus = scheduler.idle.awake().saturating_sub(target) as usize;
    for worker in scheduler.awake_workers().filter(|worker| runs_thread(worker)).take(surplus) {
        scheduler.hand_off(worker, guard);
        scheduler.unconfirmed.insert(worker.index);
    }
    scheduler.wake_idle_worker(guard);
}
