//! How a worker with nothing to run finds something: timers, descriptors, shared queues, stealing.

use super::idle::Status;
use super::pick::{BATCH, Choice};
use super::rank::{Rank, Turn};
use super::station::Station;
use super::worker::Worker;
use crate::lane::{self, Count};
use crate::settings::processors;
use crate::sys::{self, NEVER, Nanos};

/// How long a worker searches before it sleeps: about what it costs to sleep and be woken.
const SEARCH_TIME: Nanos = 30_000;

/// A lone thread is left this long to its own worker, which has usually just woken or spawned it
/// and is about to run it, with its data in the cache.
const COURTESY: Nanos = 4_000;

/// The pause between two looks, each of which takes cache lines from the workers looked at.
const PAUSE: Nanos = 1_000;

/// A worker that was seen with a lone thread waiting.
#[derive(Clone, Copy)]
struct Sighting<'a> {
    victim: &'a Station,
    turn: Turn,
    at: Nanos,
}

impl Worker {
    /// Returns `None` when the worker should sleep.
    pub(super) fn find_work(&self) -> Option<Choice> {
        self.look().or_else(|| self.search())
    }

    fn look(&self) -> Option<Choice> {
        if self.surplus.get() {
            return None;
        }
        if self.scheduler.earliest_timer() != NEVER {
            self.take_in(self.scheduler.fire_timers(sys::now(), &self.guard));
        }
        if self.station.load() == 0 {
            self.serve_poller();
        }
        self.pick(Rank::Lowest)
    }

    fn search(&self) -> Option<Choice> {
        if self.surplus.get() || !(self.searching.get() || self.scheduler.idle.start_searching()) {
            return None;
        }
        self.searching.set(true);
        let mut now = sys::now();
        if !self.payoff.should_steal(&self.scheduler, now) {
            return None;
        }
        // With one processor, nobody can make work while we wait for it.
        let give_up = now + if processors() > 1 { SEARCH_TIME } else { 0 };
        let mut sighting: Option<Sighting<'_>> = None;
        loop {
            if !self.steal_backlog() {
                match sighting {
                    Some(seen) if now < seen.at + COURTESY => {}
                    Some(seen) if seen.victim.turn() == seen.turn => {
                        sighting = None;
                        self.steal_lone(seen.victim);
                    }
                    Some(_) => sighting = None,
                    None => sighting = self.sight_lone_thread(now),
                }
            }
            let choice = self.look();
            if choice.is_some() || self.surplus.get() {
                return choice;
            }
            if now >= give_up && sighting.is_none() {
                return None;
            }
            let resume_at = now + PAUSE;
            while now < resume_at {
                std::hint::spin_loop();
                now = sys::now();
            }
        }
    }

    /// The other awake workers, in an order that differs from thief to thief and from turn to turn.
    fn victims(&self) -> impl Iterator<Item = &Station> {
        let extent = self.scheduler.idle.extent();
        let start = self.index + self.station.turn().count() as usize;
        (0..extent)
            .map(move |offset| (start + offset) % extent)
            .filter(|&other| other != self.index)
            .filter(|&other| self.scheduler.idle.status(other) == Status::Awake)
            .filter_map(|other| self.scheduler.station(other))
    }

    fn sight_lone_thread(&self, at: Nanos) -> Option<Sighting<'_>> {
        let victim = self.victims().find(|victim| victim.load() > 0)?;
        Some(Sighting { victim, turn: victim.turn(), at })
    }

    /// Takes about half the threads of a worker that has several waiting.
    pub(super) fn steal_backlog(&self) -> bool {
        self.victims().any(|victim| victim.has_backlog() && self.steal_half(victim))
    }

    fn steal_half(&self, victim: &Station) -> bool {
        // Threads that have not begun have nothing in the victim's cache, and in a fork-join
        // computation the oldest stand for the most work.
        let half = victim.nursery.len().div_ceil(2).min(BATCH);
        let unstarted = victim.nursery.take(half, &self.guard);
        let has_stolen = self.adopt(unstarted)
            || self.station.ring.steal_from(&victim.ring)
            || self.steal_postponed(victim);
        self.report_if_blocked();
        if has_stolen {
            self.count_steal(victim);
        }
        has_stolen
    }

    fn count_steal(&self, victim: &Station) {
        self.lane.count(Count::Steals);
        self.payoff.note_steal(victim);
        self.has_stolen.set(lane::is_tracing());
    }

    fn steal_lone(&self, victim: &Station) {
        if !self.steal_half(victim)
            && let Some(next) = victim.take_next()
        {
            self.push_back(next);
            self.count_steal(victim);
        }
    }
}
