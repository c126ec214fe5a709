//! What a worker does while it is listed as asleep: it waits for timers and descriptors, and
//! exits if it is a spare that is no longer needed.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use super::idle::Status;
use super::worker::Worker;
use super::{Scheduler, enqueue};
use crate::sys::{self, NEVER, Nanos};
use crate::task::Batch;
use crate::tuning::{KEEP_ALIVE, LONGEST_KEEP_ALIVE};

/// Returns true once the worker counts as awake, and false if its OS thread should exit. At
/// `timer_deadline` it wakes by itself.
pub(super) fn until_woken(worker: &Worker, mut timer_deadline: Nanos) -> bool {
    let (scheduler, guard, index) = (worker.scheduler(), worker.guard(), worker.remote().index);
    let (mut exit_at, mut patience) = (NEVER, KEEP_ALIVE);
    let asleep_since = sys::now();
    worker.thief().note_woken_by_thread();
    while is_asleep(worker) {
        if exit_at == NEVER && is_surplus(scheduler) {
            exit_at = sys::now() + patience;
        }
        let deadline = timer_deadline.min(exit_at);
        let ready = block(worker, deadline);
        scheduler.report_suspect_descriptors();
        if !ready.is_empty() {
            wake_for(worker, ready, asleep_since);
        } else if !is_asleep(worker) || sys::now() < deadline {
            continue;
        } else if timer_deadline <= exit_at {
            wake_up(worker, asleep_since);
            timer_deadline = NEVER;
        } else if may_exit(worker) && scheduler.idle.release_index(index, guard) {
            if timer_deadline != NEVER || scheduler.unowned_poller().is_some() {
                // Another worker has to watch for those now.
                scheduler.wake_idle_worker(guard);
            }
            scheduler.pool.wake_spawner();
            return false;
        } else {
            patience = (2 * patience).min(LONGEST_KEEP_ALIVE);
            exit_at = NEVER;
        }
    }
    !scheduler.pool.is_stopping()
}

/// A sleeper that is needed now may not be later. It then hears of that from [`remind_spares`].
fn is_surplus(scheduler: &Scheduler) -> bool {
    if scheduler.idle.live() <= scheduler.config.workers + 1 {
        return false;
    }
    if scheduler.idle.excess_workers() <= 0 {
        scheduler.has_needed_spares.store(true, Relaxed);
    }
    scheduler.idle.excess_workers() > 0
}

/// For the monitor: has the sleepers that were needed look again, once there are too many.
pub(super) fn remind_spares(scheduler: &Scheduler) {
    let idle = &scheduler.idle;
    if idle.excess_workers() > 0 && scheduler.has_needed_spares.swap(false, Relaxed) {
        let sleepers = (0..idle.extent()).filter(|&worker| idle.status(worker) == Status::Asleep);
        sleepers.for_each(|worker| scheduler.wake_worker(worker));
    }
}

/// A child may have asked for a signal when the OS thread that started it ends.
fn may_exit(worker: &Worker) -> bool {
    worker.scheduler().idle.excess_workers() > 0 && !sys::has_children()
}

fn is_asleep(worker: &Worker) -> bool {
    let scheduler = worker.scheduler();
    scheduler.idle.status(worker.remote().index) == Status::Asleep && !scheduler.pool.is_stopping()
}

/// Blocks until `deadline` at the latest, in the poller if no other worker does.
fn block(worker: &Worker, deadline: Nanos) -> Batch {
    match worker.scheduler().poller_to_sleep_in() {
        Some(poller) if worker.scheduler().idle.has_room() => poller.wait(
            worker.remote().index,
            || is_asleep(worker),
            deadline,
            &mut worker.events(),
            worker.guard(),
        ),
        _ => {
            worker.remote().wake.sleep_and_reset(deadline);
            Batch::new()
        }
    }
}

/// For a sleeper that has found something to do by itself. False if there is no room for it.
fn wake_up(worker: &Worker, asleep_since: Nanos) -> bool {
    let is_awake = worker.scheduler().idle.wake_up(worker.remote().index, worker.guard());
    if is_awake {
        worker.thief().note_woken_by_itself(sys::now() - asleep_since);
    }
    is_awake
}

fn wake_for(worker: &Worker, ready: Batch, asleep_since: Nanos) {
    let (scheduler, guard) = (worker.scheduler(), worker.guard());
    if wake_up(worker, asleep_since) {
        enqueue::accept_due(worker, ready);
    } else {
        scheduler.push_due(ready, guard);
        scheduler.rebalance(worker.remote(), guard);
    }
}
