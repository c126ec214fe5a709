//! What a worker does while it is listed as asleep: it waits for timers and descriptors, trims free
//! stacks, and exits if it is a spare that is no longer needed.

#![forbid(unsafe_code)]

use super::enqueue;
use super::idle::Status;
use super::worker::Worker;
use crate::sys::{self, NEVER, Nanos};
use crate::task::{Batch, stack_pool};
use crate::tuning::{KEEP_ALIVE, LONGEST_KEEP_ALIVE};

/// Returns true once the worker counts as awake, and false if its OS thread should exit. At
/// `timer_deadline` it wakes by itself.
pub(super) fn until_woken(worker: &Worker, mut timer_deadline: Nanos) -> bool {
    let (scheduler, guard, index) = (worker.scheduler(), worker.guard(), worker.remote().index);
    // Those that are needed now may not be later, and nobody tells the sleepers.
    let has_spares = || scheduler.idle.live() > scheduler.config.workers + 1;
    let has_cleanup = has_spares() || stack_pool::has_untrimmed_stacks();
    let mut cleanup_at = if has_cleanup { sys::now() + KEEP_ALIVE } else { NEVER };
    let mut patience = KEEP_ALIVE;
    while is_asleep(worker) {
        let deadline = timer_deadline.min(cleanup_at);
        let ready = block(worker, deadline);
        if !ready.is_empty() {
            wake_for(worker, ready);
        } else if !is_asleep(worker) || sys::now() < deadline {
            continue;
        } else if timer_deadline <= cleanup_at {
            scheduler.idle.wake_up(index, guard);
            timer_deadline = NEVER;
        } else if may_exit(worker) && scheduler.idle.release_index(index, guard) {
            if timer_deadline != NEVER || scheduler.unowned_poller().is_some() {
                // Another worker has to watch for those now.
                scheduler.wake_idle_worker(guard);
            }
            scheduler.pool.wake_spawner();
            return false;
        } else if stack_pool::has_untrimmed_stacks() {
            stack_pool::trim_some_stacks(guard);
        } else {
            patience = (2 * patience).min(LONGEST_KEEP_ALIVE);
            cleanup_at = if has_spares() { sys::now() + patience } else { NEVER };
        }
    }
    !scheduler.pool.is_stopping()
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
    match worker.scheduler().unowned_poller() {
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

fn wake_for(worker: &Worker, ready: Batch) {
    let (scheduler, guard) = (worker.scheduler(), worker.guard());
    if scheduler.idle.wake_up(worker.remote().index, guard) {
        enqueue::accept_due(worker, ready);
    } else {
        scheduler.push_due(ready, guard);
        scheduler.rebalance(worker.remote(), guard);
    }
}
