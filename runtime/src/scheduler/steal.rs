//! How a worker with nothing to run finds something: timers, descriptors, the global queue, stealing.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::enqueue;
use super::level::Level;
use super::policy::{self, Choice, Outgoing};
use super::remote::Remote;
use super::run::Run;
use super::steal_backoff::StealBackoff;
use super::worker::Worker;
use crate::metrics::{self, Counter};
use crate::sync::spin::spin_until;
use crate::sys::{self, Nanos, processors};
use crate::tuning::{
    SEARCH_PAUSE, SEARCH_TIME, SHORT_SLEEPS_BEFORE_SEARCH, STEAL_DELAY, WORTH_A_WAKE,
};

/// A worker's state as a thief.
#[derive(Default)]
pub(super) struct Thief {
    /// Whether `Idle` counts the worker as searching.
    is_searching: Cell<bool>,
    /// Whether it searches for long even while no other worker is awake.
    expects_work: Cell<bool>,
    /// How many times in a row a timer or a descriptor has soon ended its sleep.
    short_sleeps: Cell<u32>,
    /// Only for the trace: the next thread to run was stolen.
    has_stolen: Cell<bool>,
    pub(super) backoff: StealBackoff,
}

impl Thief {
    /// For a worker that has been woken, and so is counted as searching.
    pub(super) fn begin_search(&self) {
        self.is_searching.set(true);
    }

    /// A thread that has woken the worker may soon have more for it.
    pub(super) fn note_woken_by_thread(&self) {
        self.expects_work.set(true);
    }

    /// For a worker that a timer or a descriptor has woken after `slept`. To wait for the next while awake
    /// pays only if they come in quick succession, as one client's requests do.
    pub(super) fn note_woken_by_itself(&self, slept: Nanos) {
        let count =
            if slept < WORTH_A_WAKE { self.short_sleeps.get().saturating_add(1) } else { 0 };
        self.short_sleeps.set(count);
        self.expects_work.set(count >= SHORT_SLEEPS_BEFORE_SEARCH);
    }

    /// Returns whether the worker was counted as searching.
    pub(super) fn end_search(&self) -> bool {
        self.is_searching.take()
    }

    pub(super) fn take_has_stolen(&self) -> bool {
        self.has_stolen.take()
    }
}

/// A worker that was seen with a single thread waiting.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    victim: &'a Remote,
    run: Run,
    seen_at: Nanos,
}

/// Returns `None` when the worker should sleep.
pub(super) fn find_work(worker: &Worker) -> Option<Choice> {
    poll_and_pick(worker).or_else(|| search(worker))
}

fn poll_and_pick(worker: &Worker) -> Option<Choice> {
    if worker.is_replaced() {
        return None;
    }
    policy::fire_all_timers(worker);
    if worker.queue().len() + worker.scheduler().global.waiting(Level::Woken) == 0 {
        policy::poll(worker);
    }
    policy::pick(worker, Level::Lowest, Outgoing::Waits)
}

fn search(worker: &Worker) -> Option<Choice> {
    let (thief, scheduler) = (worker.thief(), worker.scheduler());
    if worker.is_replaced() || !(thief.is_searching.get() || scheduler.idle.start_searching()) {
        return None;
    }
    thief.begin_search();
    let mut now = sys::now();
    if !thief.backoff.should_steal(scheduler, now) {
        return None;
    }
    // With one processor, nobody can make work while we wait for it.
    let expects_work = scheduler.idle.awake() > 1 || thief.expects_work.get();
    let give_up = now + if processors() > 1 && expects_work { SEARCH_TIME } else { 0 };
    let mut candidate: Option<Candidate> = None;
    loop {
        if !steal_backlog(worker) {
            match candidate {
                Some(seen) if now < seen.seen_at + STEAL_DELAY => {}
                Some(seen) => {
                    candidate = None;
                    if seen.victim.run() == seen.run {
                        steal_single(worker, seen.victim);
                    }
                }
                None => {
                    let victim = victims(worker).find(|victim| victim.queue.len() > 0);
                    candidate =
                        victim.map(|victim| Candidate { victim, run: victim.run(), seen_at: now });
                }
            }
        }
        let choice = poll_and_pick(worker);
        if choice.is_some() || worker.is_replaced() {
            return choice;
        }
        if now >= give_up && candidate.is_none() {
            return None;
        }
        now = spin_until(now + SEARCH_PAUSE);
    }
}

/// The other awake workers, in an order that differs from thief to thief and from run to run.
fn victims<'a>(worker: &Worker<'a>) -> impl Iterator<Item = &'a Remote> + use<'a> {
    let (scheduler, own) = (worker.scheduler(), worker.remote().index);
    let start = (own + worker.remote().run().number() as usize) % scheduler.idle.extent();
    let others = scheduler.awake_workers().filter(move |other| other.index != own);
    let later = others.clone().filter(move |other| other.index >= start);
    later.chain(others.take_while(move |other| other.index < start))
}

/// Takes about half the threads of a worker that has several waiting.
pub(super) fn steal_backlog(worker: &Worker) -> bool {
    victims(worker).any(|victim| victim.queue.has_backlog() && steal_half(worker, victim))
}

fn steal_half(worker: &Worker, victim: &Remote) -> bool {
    let has_stolen = worker.queue().steal_half(&victim.queue, worker.guard());
    if has_stolen {
        enqueue::report_if_blocked(worker);
        count_steal(worker, victim);
    }
    has_stolen
}

fn steal_single(worker: &Worker, victim: &Remote) {
    if !steal_half(worker, victim)
        && let Some(next) = victim.queue.take_next()
    {
        enqueue::push_back(worker, next);
        count_steal(worker, victim);
    }
}

fn count_steal(worker: &Worker, victim: &Remote) {
    worker.metrics().count(Counter::Steals);
    worker.thief().backoff.note_steal(victim);
    worker.remote().helps.store(victim.index, Relaxed);
    worker.thief().has_stolen.set(metrics::is_tracing());
}
