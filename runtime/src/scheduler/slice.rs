//! What a worker does at the first switch after each slice: it charges whoever has kept it busy, and
//! finds the level that has waited too long.
//!
//! To charge a thread is to send it to the expired level. One that parks or finishes is out of reach,
//! so the thread that carries on its work is charged in its place.

#![forbid(unsafe_code)]

use std::cell::{Cell, LazyCell};

use super::enqueue;
use super::level::Level;
use super::policy::Outgoing;
use super::worker::Worker;
use crate::sys::{self, Nanos};
use crate::tuning::{FORK_JOIN_SLICES, SLICES_BEFORE_EXPIRED, STARVATION_SLICES, STARVATION_TIME};

/// One worker's count of slices.
#[derive(Default)]
pub(super) struct Slices {
    /// How many have ended since the worker last found its next slot empty.
    chain_age: Cell<u32>,
    /// How many threads had finished here at the end of the last slice.
    finished: Cell<u64>,
    /// In this slice, expired threads go before those of the normal level.
    serves_expired: Cell<bool>,
    /// The thread that is yielding has been charged.
    expires_yielder: Cell<bool>,
    /// For each level whose threads wait behind more urgent ones, for how many slices and since when.
    passed_over: [Cell<Option<(u32, Nanos)>>; Level::ALL.len()],
}

impl Slices {
    #[inline]
    pub(super) fn begin_chain(&self) {
        self.chain_age.set(0);
    }

    #[inline]
    pub(super) fn serves_expired(&self) -> bool {
        self.serves_expired.get()
    }

    #[inline]
    pub(super) fn take_expires_yielder(&self) -> bool {
        self.expires_yielder.take()
    }

    /// Has expired threads go first if slice `number`, counted by the clock, is theirs.
    pub(super) fn serve_expired_in_turn(&self, number: u64) {
        self.serves_expired.set(number.is_multiple_of(u64::from(SLICES_BEFORE_EXPIRED) + 1));
    }

    pub(super) fn note_served(&self, level: Level) {
        self.passed_over[level as usize].set(None);
    }
}

/// Ends a slice. Returns a level that starves behind higher priorities, and must get the next.
pub(super) fn end(worker: &Worker, outgoing: Outgoing) -> Option<Level> {
    let (slices, running) = (&worker.policy().slices, worker.remote().run().level()?);
    let finished = worker.remote().finished.get();
    let is_fork_join = slices.finished.replace(finished) != finished;
    let age = slices.chain_age.replace(slices.chain_age.get().saturating_add(1));
    if is_fork_join && (1..FORK_JOIN_SLICES).contains(&age) {
        return None;
    }
    let starving = count_passed_over(worker, running);
    let expired = &slices.passed_over[Level::Expired as usize];
    let was_served = slices.serves_expired.get();
    let is_due = !was_served
        && running.last_peer() == Level::Expired
        && expired.get().is_some_and(|(count, _)| count >= SLICES_BEFORE_EXPIRED);
    slices.serves_expired.set(is_due);
    if was_served || is_due {
        expired.set(None);
    }
    charge(worker, running, outgoing, age > 0, is_due);
    starving
}

/// Cuts a chain that has had its slice. If expired threads are due, the normal level has been busy
/// for slices on end, and the work that it is doing now changes places with them.
fn charge(
    worker: &Worker,
    running: Level,
    outgoing: Outgoing,
    chain_is_old: bool,
    expired_are_due: bool,
) {
    let (scheduler, queue, guard) = (worker.scheduler(), worker.queue(), worker.guard());
    let is_old = chain_is_old && (queue.has_backlog() || scheduler.global.most_urgent().is_some());
    let is_busy = running == Level::Normal && expired_are_due;
    if running != Level::Normal || outgoing.stays_ready() {
        worker.policy().slices.expires_yielder.set(is_busy && outgoing == Outgoing::Yields);
        // The next thread carries on nobody's work, and only loses its place at the front.
        if is_old && let Some(next) = queue.take_next() {
            enqueue::push_back(worker, next);
        }
    } else if is_old || is_busy {
        let has_finished = is_busy && outgoing == Outgoing::Finishes;
        let successor = queue
            .take_next()
            .or_else(|| has_finished.then(|| queue.spawned().pop_newest(guard))?);
        if let Some(thread) = successor {
            enqueue::expire(worker, thread);
        }
    }
}

/// Counts a slice against each level that waits behind `running`, and returns the first that starves.
fn count_passed_over(worker: &Worker, running: Level) -> Option<Level> {
    let slices = &worker.policy().slices;
    let now = LazyCell::new(sys::now);
    let mut starving = None;
    for level in Level::ALL {
        let own = if level == Level::Normal { worker.queue().len() } else { 0 };
        let waits = level > running && own + worker.scheduler().global.waiting(level) > 0;
        let passed_over = &slices.passed_over[level as usize];
        let (count, since) = match passed_over.take() {
            _ if !waits => continue,
            Some((count, since)) => (count + 1, since),
            None => (1, *now),
        };
        // By the clock, since on a crowded machine short slices last far longer than they should.
        if starving.is_none()
            && level > running.last_peer()
            && count >= STARVATION_SLICES
            && *now - since >= STARVATION_TIME
        {
            starving = Some(level);
        } else {
            passed_over.set(Some((count, since)));
        }
    }
    starving
}
