//! Threads that were spawned from outside the runtime. They count as woken, but have no past by which
//! to be admitted, so they wait in a queue of their own that shares the level's time.

#![forbid(unsafe_code)]

use std::cell::Cell;

use super::enqueue;
use super::level::Level;
use super::policy::Outgoing;
use super::worker::Worker;
use crate::sys::Nanos;
use crate::task::Runnable;
use crate::tuning::BATCH;

/// What one worker remembers about them.
#[derive(Default)]
pub(super) struct OutsideSpawns {
    /// They go before the other woken threads in every other quantum.
    go_first: Cell<bool>,
    /// Before this run, the worker is busy with a batch of them, which later ones need not overtake.
    batch_end: Cell<u64>,
}

impl OutsideSpawns {
    pub(super) fn change_turn(&self) {
        self.go_first.update(|first| !first);
    }

    pub(super) fn end_batch(&self) {
        self.batch_end.set(0);
    }
}

/// A thread from either queue of the woken level.
pub(super) fn pop_either(worker: &Worker) -> Option<Runnable> {
    let global = &worker.scheduler().global;
    let mut queues = [global.of(Level::Woken), &global.spawned];
    if worker.policy().outside_spawns.go_first.get() {
        queues.reverse();
    }
    queues.into_iter().find_map(|queue| queue.pop(worker.guard()))
}

/// If they would take slices to begin, at `burst` each, they queue like busy threads, so that those
/// which are spawned later need not wait for them.
pub(super) fn demote_slow_crowd(worker: &Worker, burst: Nanos) {
    let (scheduler, guard) = (worker.scheduler(), worker.guard());
    let spawned = &scheduler.global.spawned;
    if spawned.len() > BATCH
        && burst.saturating_mul(spawned.len() as Nanos) > scheduler.config.slice
    {
        scheduler.global.of(Level::Normal).extend(spawned.take(usize::MAX, guard), 0, guard);
    }
}

/// When they have nobody to go before, they are taken many at a time, and not timed.
pub(super) fn is_in_batch(worker: &Worker, outgoing: Outgoing) -> bool {
    let (scheduler, queue, guard) = (worker.scheduler(), worker.queue(), worker.guard());
    let (global, batch_end) = (&scheduler.global, &worker.policy().outside_spawns.batch_end);
    let run = worker.remote().run().number();
    if !outgoing.stays_ready()
        && queue.len() + global.waiting(Level::Normal) + global.waiting(Level::Expired) == 0
        && !global.spawned.is_empty()
    {
        queue.push_spawned(global.spawned.take(scheduler.share_of(&global.spawned), guard), guard);
        enqueue::report_if_blocked(worker);
        batch_end.set(run + queue.len() as u64);
    }
    run < batch_end.get()
}
