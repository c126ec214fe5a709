//! Whether a worker's help pays. Threads that keep waiting for each other run fastest on one
//! worker, so a second that keeps finding only moments of work goes to sleep.

use std::cell::Cell;

use super::Scheduler;
use super::rank::Turn;
use super::station::Station;
use crate::sys::{self, Nanos};

/// A worker that is ready to sleep again sooner, its search included, cost more to wake than it gave.
const WORTH_A_WAKE: Nanos = 100_000;

/// Work that runs out sooner did not repay the cache misses of moving it.
const WORTH_A_STEAL: Nanos = 10_000;

/// A thief gives up after this many such steals in a row.
const POOR_STEALS: u32 = 4;

#[derive(Clone, Copy)]
struct Steal {
    at: Nanos,
    victim: usize,
    victims_turn: Turn,
}

#[derive(Default)]
pub(super) struct Payoff {
    woken_at: Cell<Nanos>,
    /// The worker's last steal, if it has not run out of work since.
    steal: Cell<Option<Steal>>,
    poor_steals: Cell<u32>,
}

impl Payoff {
    pub(super) fn note_wake(&self) {
        self.woken_at.set(sys::now());
        self.steal.set(None);
        self.poor_steals.set(0);
    }

    pub(super) fn note_steal(&self, victim: &Station) {
        let (at, victims_turn) = (sys::now(), victim.turn());
        self.steal.set(Some(Steal { at, victim: victim.index, victims_turn }));
    }

    /// For a worker whose work has just run out.
    pub(super) fn should_steal(&self, scheduler: &Scheduler, now: Nanos) -> bool {
        if let Some(Steal { at, victim, victims_turn }) = self.steal.take() {
            // A victim that does not switch would not have run them, so it needs all the help.
            let has_switched = |victim: &Station| victim.turn() != victims_turn;
            let is_poor =
                now - at < WORTH_A_STEAL && scheduler.station(victim).is_some_and(has_switched);
            self.poor_steals.set(if is_poor { self.poor_steals.get() + 1 } else { 0 });
        }
        !self.has_given_up()
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.poor_steals.get() >= POOR_STEALS
    }

    /// For a worker that is about to sleep.
    pub(super) fn was_worth_waking(&self) -> bool {
        !self.has_given_up() && sys::now() - self.woken_at.get() > WORTH_A_WAKE
    }
}
