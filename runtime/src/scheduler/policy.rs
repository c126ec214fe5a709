//! The policy: which ready thread a worker runs next.
//!
//! In order: more urgent priorities; the thread in the next slot, until its chain has had a slice;
//! the worker's own threads, oldest first, alternating with the global ones; expired threads; lower
//! priorities. A level that has been passed over for too long gets one slice.

#![forbid(unsafe_code)]

use std::cell::{Cell, LazyCell};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use super::level::Level;
use super::queue::LockedQueue;
use super::remote::flag;
use super::worker::Worker;
use super::{enqueue, postpone, steal, trace};
use crate::sys::{self, AT_ONCE, NEVER, Nanos};
use crate::task::{Batch, Runnable};
use crate::tuning::{
    BATCH, FORK_JOIN_SLICES, SLICES_BEFORE_EXPIRED, STARVATION_SLICES, STARVATION_TIME,
    SWITCHES_PER_POLL,
};

pub(super) struct Choice {
    pub(super) thread: Runnable,
    pub(super) level: Level,
    /// More urgent threads do not preempt it.
    pub(super) is_boosted: bool,
}

impl Choice {
    #[inline]
    fn of(thread: Runnable, level: Level) -> Choice {
        Choice { thread, level, is_boosted: false }
    }
}

/// What one worker's policy remembers.
#[derive(Default)]
pub(super) struct Policy {
    /// How many slices have ended since the worker last took a thread from anywhere but the next slot.
    chain_age: Cell<u32>,
    /// How many threads had finished here at the end of the last slice.
    finished_by_last_slice: Cell<u64>,
    /// A thread is joining its children in the order in which it spawned them.
    siblings_first: Cell<bool>,
    /// The worker's own queue and the global one are served alternately.
    global_is_next: Cell<bool>,
    /// For each level whose threads wait behind more urgent ones, for how many slices and since when.
    passed_over: [Cell<Option<(u32, Nanos)>>; Level::ALL.len()],
    pub(super) postponed: postpone::Round,
}

impl Policy {
    #[inline]
    pub(super) fn note_join(&self, is_oldest_child: bool) {
        self.siblings_first.set(is_oldest_child);
    }
}

/// The thread to run next, of level `last` or more urgent unless another is overdue.
#[inline(always)]
pub(super) fn pick(worker: &Worker, last: Level) -> Option<Choice> {
    if worker.remote().flags() != 0 {
        let overdue = handle_flags(worker);
        if overdue.is_some() || worker.is_replaced() {
            return overdue;
        }
    }
    if worker.remote().run().number().is_multiple_of(SWITCHES_PER_POLL) {
        fire_own_timers(worker);
        poll(worker);
    }
    if worker.scheduler().global.has_urgent()
        && let Some(urgent) = take_global(worker, Level::Highest..=last.min(Level::High))
    {
        return Some(urgent);
    }
    if last < Level::Normal {
        return None;
    }
    match take_normal(worker) {
        Some(thread) => Some(Choice::of(thread, Level::Normal)),
        None => take_less_urgent(worker, last),
    }
}

/// A thread that joins its children in order would only park again after each. So it stays in the
/// next slot while they finish one after another, until one does anything else or a flag is set.
#[inline(always)]
pub(super) fn pick_after_finish(worker: &Worker) -> Option<Choice> {
    if worker.policy().siblings_first.take()
        && worker.remote().flags() == 0
        && !worker.scheduler().global.has_urgent()
        && let Some(sibling) = worker.queue().spawned().pop(worker.guard())
    {
        worker.policy().siblings_first.set(true);
        return Some(Choice::of(sibling, Level::Normal));
    }
    pick(worker, Level::Lowest)
}

#[inline(always)]
fn take_normal(worker: &Worker) -> Option<Runnable> {
    if let Some(next) = worker.queue().take_next() {
        return Some(next);
    }
    worker.policy().chain_age.set(0);
    if worker.scheduler().global.waiting(Level::Normal) > 0
        && let Some(thread) = refill_from_global(worker)
    {
        return Some(thread);
    }
    take_own(worker)
}

#[inline(always)]
fn take_own(worker: &Worker) -> Option<Runnable> {
    take_queued(worker).or_else(|| {
        (!worker.queue().postponed().is_empty()).then(|| take_after_poll(worker)).flatten()
    })
}

#[inline(never)]
fn take_after_poll(worker: &Worker) -> Option<Runnable> {
    poll(worker);
    if worker.scheduler().global.has_urgent() {
        // The poll has found an urgent thread too late for this pick, so the monitor must preempt.
        worker.scheduler().monitor.scan_by(AT_ONCE);
    }
    take_queued(worker)
}

#[inline(always)]
fn take_queued(worker: &Worker) -> Option<Runnable> {
    worker.policy().postponed.take(worker).or_else(|| worker.queue().pop_oldest(worker.guard()))
}

/// Every other time, moves a share of the global threads behind the worker's own. If those are too
/// many for that, returns one to run at once.
#[inline(never)]
fn refill_from_global(worker: &Worker) -> Option<Runnable> {
    let (scheduler, queue, guard) = (worker.scheduler(), worker.queue(), worker.guard());
    if !worker.policy().global_is_next.replace(true) && queue.len() > 0 {
        return None;
    }
    worker.policy().global_is_next.set(false);
    let share = |global: &LockedQueue| global.len().div_ceil(scheduler.config.workers).min(BATCH);
    let (spawned, woken) = (&scheduler.global.spawned, scheduler.global.of(Level::Normal));
    if queue.spawned().len() < BATCH && !spawned.is_empty() {
        queue.push_spawned(spawned.take(share(spawned), guard), guard);
        enqueue::report_if_blocked(worker);
    }
    let room = queue.room_before_overflow();
    if room == 0 {
        return woken.pop(guard);
    }
    woken.take(share(woken).min(room), guard).for_each(|thread| enqueue::push_back(worker, thread));
    None
}

#[inline(never)]
fn take_less_urgent(worker: &Worker, last: Level) -> Option<Choice> {
    worker.scheduler().global.most_urgent()?;
    // Threads that wait at another worker are more urgent than those left in the global queue.
    let stolen = steal::steal_backlog(worker).then(|| take_own(worker)).flatten();
    stolen
        .map(|thread| Choice::of(thread, Level::Normal))
        .or_else(|| take_global(worker, Level::Normal..=last))
}

#[inline(never)]
fn take_global(worker: &Worker, levels: RangeInclusive<Level>) -> Option<Choice> {
    Level::ALL.into_iter().filter(|level| levels.contains(level)).find_map(|level| {
        let thread = worker.scheduler().global.of(level).pop(worker.guard())?;
        worker.policy().passed_over[level as usize].set(None);
        Some(Choice::of(thread, level))
    })
}

fn take(worker: &Worker, level: Level) -> Option<Choice> {
    if level == Level::Normal {
        take_normal(worker).map(|thread| Choice::of(thread, level))
    } else {
        take_global(worker, level..=level)
    }
}

#[inline(never)]
fn fire_own_timers(worker: &Worker) {
    if worker.timers().earliest() != NEVER {
        let mut due = Batch::new();
        worker.timers().fire(sys::now(), &mut due, worker.guard());
        accept_due(worker, due);
    }
}

/// Queues the threads whose descriptors are ready, unless a sleeping worker watches for those.
#[inline(never)]
pub(super) fn poll(worker: &Worker) {
    if let Some(poller) = worker.scheduler().unowned_poller() {
        let ready = poller.poll(&mut worker.events(), worker.guard());
        accept_due(worker, ready);
    }
    worker.policy().postponed.begin(worker);
}

/// Queues threads whose wait has ended, and ends the chain that would run ahead of them.
pub(super) fn accept_due(worker: &Worker, due: Batch) {
    if !due.is_empty() {
        trace::waits_ended(&due, worker.guard());
        due.for_each(|thread| enqueue::requeue(worker, thread));
        end_chain(worker);
        enqueue::share_backlog(worker);
    }
}

fn end_chain(worker: &Worker) {
    if let Some(next) = worker.queue().take_next() {
        enqueue::push_back(worker, next);
    }
}

fn age_chain(worker: &Worker) {
    let (policy, finished) = (worker.policy(), worker.remote().finished.get());
    let is_fork_join = policy.finished_by_last_slice.replace(finished) != finished;
    let age = policy.chain_age.replace(policy.chain_age.get() + 1);
    if age >= if is_fork_join { FORK_JOIN_SLICES } else { 1 } {
        end_chain(worker);
    }
}

/// Acts on the worker's flags, and returns a thread that must go first because of them.
#[cold]
fn handle_flags(worker: &Worker) -> Option<Choice> {
    let (scheduler, flags) = (worker.scheduler(), worker.remote().take_flags());
    if flags & flag::BLOCKED != 0 && !worker.rejoin() {
        return None;
    }
    if flags & flag::DUE != 0 {
        end_chain(worker);
        worker.policy().global_is_next.set(true);
    }
    if flags & (flag::BLOCKED | flag::WOKEN) != 0
        && scheduler.holder_may_be_preempted.swap(false, Relaxed)
        && let Some(choice) = take_possible_holder(worker)
    {
        return Some(Choice { is_boosted: true, ..choice });
    }
    if flags & flag::SLICE == 0 {
        // Expired threads that need only a moment more share the slice that their level was given.
        let serves_expired = flags == flag::SERVE_EXPIRED && !scheduler.global.has_urgent();
        return serves_expired
            .then(|| take(worker, Level::Expired))
            .flatten()
            .inspect(|_| worker.remote().set_flag(flag::SERVE_EXPIRED));
    }
    age_chain(worker);
    if !worker.queue().postponed().is_empty() {
        poll(worker);
    }
    take_overdue(worker).map(|choice| Choice { is_boosted: true, ..choice })
}

/// Counts a slice against each level that waits behind the running one, and serves the first that
/// has waited long enough.
fn take_overdue(worker: &Worker) -> Option<Choice> {
    let running = worker.remote().run().level()?;
    let now = LazyCell::new(sys::now);
    let mut overdue = None;
    for level in Level::ALL {
        let own = if level == Level::Normal { worker.queue().len() } else { 0 };
        let waits = level > running && own + worker.scheduler().global.waiting(level) > 0;
        let passed_over = &worker.policy().passed_over[level as usize];
        let (slices, since) = match passed_over.take() {
            _ if !waits => continue,
            Some((slices, since)) => (slices + 1, since),
            None => (1, *now),
        };
        passed_over.set(Some((slices, since)));
        // By the clock, since on a crowded machine short slices last far longer than they should.
        let is_starving = slices >= STARVATION_SLICES && *now - since >= STARVATION_TIME;
        if is_starving || (level == running.last_peer() && slices >= SLICES_BEFORE_EXPIRED) {
            overdue.get_or_insert(level);
        }
    }
    let level = overdue?;
    worker.policy().passed_over[level as usize].set(None);
    if level == Level::Expired {
        worker.remote().set_flag(flag::SERVE_EXPIRED);
    }
    take(worker, level)
}

/// A blocked worker may be waiting for a C lock whose holder is ready, at any level. So the workers
/// that replace blocked ones serve the levels in rotation.
fn take_possible_holder(worker: &Worker) -> Option<Choice> {
    let last = &worker.scheduler().last_level_for_holder;
    let mut levels =
        Level::ALL.into_iter().cycle().skip(last.load(Relaxed) + 1).take(Level::ALL.len());
    levels
        .find_map(|level| take(worker, level))
        .inspect(|choice| last.store(choice.level as usize, Relaxed))
}
