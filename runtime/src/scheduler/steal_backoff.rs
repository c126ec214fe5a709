//! Whether a worker's help pays. Threads that keep waiting for each other run fastest on one
//! worker, so a second that keeps finding only moments of work goes to sleep.

#![forbid(unsafe_code)]

use std::cell::Cell;

use super::Scheduler;
use super::remote::Remote;
use super::run::Run;
use crate::sys::{self, Nanos};
use crate::tuning::{POOR_STEALS, WORTH_A_STEAL, WORTH_A_WAKE};

#[derive(Clone, Copy)]
struct Steal {
    at: Nanos,
    victim: usize,
    victims_run: Run,
}

#[derive(Default)]
pub(super) struct StealBackoff {
    woken_at: Cell<Nanos>,
    /// The worker's last steal, if it has not run out of work since.
    steal: Cell<Option<Steal>>,
    poor_steals: Cell<u32>,
}

impl StealBackoff {
    pub(super) fn note_wake(&self) {
        self.woken_at.set(sys::now());
        self.steal.set(None);
        self.poor_steals.set(0);
    }

    pub(super) fn note_steal(&self, victim: &Remote) {
        self.steal.set(Some(Steal {
            at: sys::now(),
            victim: victim.index,
            victims_run: victim.run(),
        }));
    }

    /// For a worker whose work has just run out.
    pub(super) fn should_steal(&self, scheduler: &Scheduler, now: Nanos) -> bool {
        if let Some(Steal { at, victim, victims_run }) = self.steal.take() {
            // A victim that has not switched would not have run the stolen threads, so any help counts.
            let has_switched = |victim: &Remote| victim.run() != victims_run;
            let is_poor =
                now - at < WORTH_A_STEAL && scheduler.remote(victim).is_some_and(has_switched);
            self.poor_steals.set(if is_poor { self.poor_steals.get() + 1 } else { 0 });
        }
        !self.has_given_up()
    }

    fn has_given_up(&self) -> bool {
        self.poor_steals.get() >= POOR_STEALS
    }

    /// For a worker that is about to sleep.
    pub(super) fn was_worth_waking(&self) -> bool {
        !self.has_given_up() && sys::now() - self.woken_at.get() > WORTH_A_WAKE
    }
}
