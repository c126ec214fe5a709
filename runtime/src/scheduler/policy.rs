//! The policy: which ready thread a worker runs next.
//!
//! In order: more urgent priorities; woken threads, as far as `woken` allows; the thread in the next
//! slot; the worker's own threads, oldest first, alternating with the global ones; expired threads;
//! lower priorities. `slice` makes the exceptions, which keep any of those from starving.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::Relaxed;

use super::level::Level;
use super::outside_spawns::OutsideSpawns;
use super::remote::flag;
use super::slice::{self, Slices};
use super::woken::{self, Budget};
use super::worker::Worker;
use super::{enqueue, lock_holder, steal};
use crate::sys::{self, NEVER};
use crate::task::{Batch, Runnable};
use crate::tuning::SWITCHES_PER_POLL;

pub(super) struct Choice {
    pub(super) thread: Runnable,
    pub(super) level: Level,
    /// More urgent threads do not preempt it.
    pub(super) is_boosted: bool,
}

impl Choice {
    #[inline]
    pub(super) fn of(thread: Runnable, level: Level) -> Choice {
        Choice { thread, level, is_boosted: false }
    }
}

/// What becomes of the thread that has been running, which decides who is charged for its time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outgoing {
    /// It parks, or there is none.
    Waits,
    Finishes,
    Yields,
    IsPreempted,
}

impl Outgoing {
    pub(super) fn stays_ready(self) -> bool {
        matches!(self, Outgoing::Yields | Outgoing::IsPreempted)
    }
}

/// What one worker's policy remembers.
#[derive(Default)]
pub(super) struct Policy {
    pub(super) woken: Budget,
    pub(super) outside_spawns: OutsideSpawns,
    pub(super) slices: Slices,
    /// The worker's own queue and the global one are served alternately.
    global_is_next: Cell<bool>,
}

/// The thread to run next, of level `last` or more urgent unless another is overdue.
#[inline(always)]
pub(super) fn pick(worker: &Worker, last: Level, outgoing: Outgoing) -> Option<Choice> {
    if !is_routine(worker)
        && let Break(choice) = pick_urgent(worker, last, outgoing)
    {
        return choice;
    }
    if last < Level::Normal {
        return None;
    }
    match take_normal(worker) {
        Some(thread) => Some(Choice::of(thread, Level::Normal)),
        None => take_less_urgent(worker, last, outgoing),
    }
}

/// Whether [`pick_urgent`] has nothing to do.
#[inline(always)]
fn is_routine(worker: &Worker) -> bool {
    worker.remote().flags() == 0
        && !worker.policy().woken.is_in_use()
        && !is_time_to_poll(worker)
        && !worker.scheduler().global.has_urgent()
}

#[inline(always)]
fn is_time_to_poll(worker: &Worker) -> bool {
    worker.remote().run().number().is_multiple_of(SWITCHES_PER_POLL)
}

/// Breaks with what goes before the threads of the normal level.
#[inline(never)]
fn pick_urgent(worker: &Worker, last: Level, outgoing: Outgoing) -> ControlFlow<Option<Choice>> {
    let is_outranked =
        || worker.scheduler().global.most_urgent().is_some_and(|level| level < Level::Woken);
    // The end of a slice, and a flush, can wait for a woken thread's chain, which lasts only a quantum.
    if let Some(chain) = woken::end_run(worker)
        && last >= Level::Woken
        && worker.remote().flags() & !(flag::SLICE | flag::FLUSH) == 0
        && !is_outranked()
        && let Some(successor) = woken::continue_chain(worker, chain)
    {
        return Break(Some(successor));
    }
    if worker.remote().flags() != 0 {
        let overdue = handle_flags(worker, outgoing);
        if overdue.is_some() || worker.is_replaced() {
            return Break(overdue.map(|choice| Choice { is_boosted: true, ..choice }));
        }
    }
    if is_time_to_poll(worker) {
        fire_own_timers(worker);
        poll(worker);
    }
    let urgent = take_global(worker, &[Level::Highest, Level::High], last)
        .or_else(|| (last >= Level::Woken).then(|| woken::take(worker, outgoing))?);
    if urgent.is_some() { Break(urgent) } else { Continue(()) }
}

#[inline(always)]
fn take_normal(worker: &Worker) -> Option<Runnable> {
    if let Some(next) = worker.queue().take_next() {
        return Some(next);
    }
    let slices = &worker.policy().slices;
    slices.begin_chain();
    if (slices.serves_expired() || worker.scheduler().global.waiting(Level::Normal) > 0)
        && let Some(thread) = take_shared(worker)
    {
        return Some(thread);
    }
    worker.queue().pop_oldest(worker.guard())
}

/// Takes an expired thread in their slice. Otherwise, every other time, moves a share of the global
/// threads behind the worker's own, or returns one to run at once if those are too many for that.
#[inline(never)]
fn take_shared(worker: &Worker) -> Option<Runnable> {
    let (scheduler, queue, guard) = (worker.scheduler(), worker.queue(), worker.guard());
    let global = scheduler.global.of(Level::Normal);
    // It runs at the normal level, or the threads that it goes before would preempt it.
    if worker.policy().slices.serves_expired()
        && queue.len() + global.len() > 0
        && let Some(expired) = scheduler.global.of(Level::Expired).pop(guard)
    {
        return Some(expired);
    }
    if !worker.policy().global_is_next.replace(true) && queue.len() > 0 {
        return None;
    }
    worker.policy().global_is_next.set(false);
    let room = queue.room_before_overflow();
    if room == 0 {
        return global.pop(guard);
    }
    let share = scheduler.share_of(global).min(room);
    for thread in global.take(share, guard) {
        thread.green.has_queued_globally.store(true, Relaxed);
        enqueue::push_back(worker, thread);
    }
    None
}

#[inline(never)]
fn take_less_urgent(worker: &Worker, last: Level, outgoing: Outgoing) -> Option<Choice> {
    let global = &worker.scheduler().global;
    global.most_urgent()?;
    // Threads that wait at another worker are more urgent than those left in the global queue.
    if global.waiting(Level::Woken) == 0
        && steal::steal_backlog(worker)
        && let Some(stolen) = worker.queue().pop_oldest(worker.guard())
    {
        return Some(Choice::of(stolen, Level::Normal));
    }
    // A yielder must not preempt the thread that it has yielded to.
    let raise = |choice: Choice| {
        if outgoing == Outgoing::Yields {
            Choice { level: Level::Normal, ..choice }
        } else {
            choice
        }
    };
    take_global(worker, &[Level::Normal, Level::Expired], last)
        .map(raise)
        .or_else(|| woken::take_beyond_budget(worker))
        .or_else(|| take_global(worker, &[Level::Low, Level::Lowest], last))
}

#[inline]
fn take_global(worker: &Worker, levels: &[Level], last: Level) -> Option<Choice> {
    levels.iter().filter(|&&level| level <= last).find_map(|&level| {
        let thread = worker.scheduler().global.of(level).pop(worker.guard())?;
        worker.policy().slices.note_served(level);
        Some(Choice::of(thread, level))
    })
}

pub(super) fn take(worker: &Worker, level: Level) -> Option<Choice> {
    let thread = match level {
        Level::Woken => woken::take_out_of_order(worker),
        Level::Normal => take_normal(worker),
        _ => return take_global(worker, &[level], level),
    };
    thread.map(|thread| Choice::of(thread, level))
}

pub(super) fn fire_all_timers(worker: &Worker) {
    if worker.scheduler().earliest_timer() != NEVER {
        enqueue::accept_due(worker, worker.scheduler().fire_timers(sys::now(), worker.guard()));
    }
}

fn fire_own_timers(worker: &Worker) {
    if worker.timers().earliest() != NEVER {
        let mut due = Batch::new();
        worker.timers().fire(sys::now(), &mut due, worker.guard());
        enqueue::accept_due(worker, due);
    }
}

/// Queues the threads whose descriptors are ready, unless a sleeping worker watches for those.
pub(super) fn poll(worker: &Worker) {
    if let Some(poller) = worker.scheduler().unowned_poller() {
        let ready = poller.poll(&mut worker.events(), worker.guard());
        enqueue::accept_due(worker, ready);
    }
}

/// Acts on the worker's flags, and returns a thread that must go first because of them.
#[cold]
fn handle_flags(worker: &Worker, outgoing: Outgoing) -> Option<Choice> {
    // Before the flag goes, by which others tell that it is done. One that has only just come stays.
    let flush = worker.remote().flags() & flag::FLUSH;
    if flush != 0 {
        worker.flush_stacks();
    }
    let flags = worker.remote().take_flags(!flag::FLUSH | flush);
    worker.policy().outside_spawns.end_batch();
    if flags & flag::BLOCKED != 0 && !worker.rejoin() {
        return None;
    }
    if flags & (flag::BLOCKED | flag::JUST_AWAKE) != 0 {
        if let Some(choice) = lock_holder::take(worker) {
            return Some(choice);
        }
        share_by_clock(worker);
    }
    let starving = (flags & flag::SLICE != 0).then(|| slice::end(worker, outgoing))??;
    take(worker, starving)
}

/// While threads keep blocking, no worker lasts long enough for its own count of quanta and slices
/// to give each level its share. So one that takes over goes by the clock.
fn share_by_clock(worker: &Worker) {
    let scheduler = worker.scheduler();
    if scheduler.recent_blocking.load(Relaxed) > 0 {
        let now = sys::now();
        // Among hundreds of such workers, the monitor may have to wait for a processor.
        fire_all_timers(worker);
        woken::pause_in_odd_quanta(worker, now);
        worker.policy().slices.serve_expired_in_turn(now / scheduler.config.slice);
    }
}
