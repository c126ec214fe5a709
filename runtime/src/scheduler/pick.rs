//! The policy: which ready thread a worker runs next.
//!
//! In order: more urgent priorities; the thread that was just woken, until its chain has had a
//! slice; the worker's own threads, oldest first, by turns with the shared ones; threads that used
//! up their slice; lower priorities. A rank that has been passed over for too long gets one slice.

use std::cell::LazyCell;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;

use super::queue::Queue;
use super::rank::Rank;
use super::station::{RING_SIZE, notice};
use super::worker::Worker;
use crate::control::{Batch, Runnable};
use crate::sys::{self, AT_ONCE, NEVER, Nanos};

/// How often a busy worker reads the clock for its timers, and polls. A prime, so that it does not fall into
/// step with a program's own rhythm.
const SWITCHES_PER_CHECK: u64 = 61;

/// The most threads that a worker takes for one taking of a queue's lock.
pub(super) const BATCH: usize = 32;

/// After this many slices of other normal threads, those that used up their slice get one. That
/// secures such threads about a third of a worker.
const SPENT_PATIENCE: u32 = 2;

/// How many slices a chain gets in which threads finish. That is a fork-join computation, and each
/// time that it makes way, another of its branches begins and needs stacks of its own.
const FORK_JOIN_SLICES: u32 = 8;

/// How long threads wait behind higher priorities for one slice, and the fewest slices that is.
const PRIORITY_PATIENCE: Nanos = 50_000_000;
const LEAST_PRIORITY_PATIENCE: u32 = 8;

pub(super) struct Choice {
    pub(super) thread: Runnable,
    pub(super) rank: Rank,
    pub(super) protected: bool,
}

impl Choice {
    #[inline]
    fn of(thread: Runnable, rank: Rank) -> Choice {
        Choice { thread, rank, protected: false }
    }
}

impl Worker {
    /// The thread to run next, of rank `last` or more urgent unless another is overdue.
    #[inline(always)]
    pub(super) fn pick(&self, last: Rank) -> Option<Choice> {
        let station = &self.station;
        if station.notices.load(Ordering::Relaxed) != 0 {
            let overdue = self.attend();
            if overdue.is_some() || self.surplus.get() {
                return overdue;
            }
        }
        if station.turn().count().is_multiple_of(SWITCHES_PER_CHECK) {
            self.serve_own_timers();
            self.serve_poller();
        }
        if self.scheduler.shared.has_urgent()
            && let Some(urgent) = self.take_shared(Rank::Highest..=last.min(Rank::High))
        {
            return Some(urgent);
        }
        if last < Rank::Normal {
            return None;
        }
        match self.take_normal() {
            Some(thread) => Some(Choice::of(thread, Rank::Normal)),
            None => self.take_less_urgent(last),
        }
    }

    /// A thread that joins its children in order would be back for the next after each. So it stays
    /// next while they finish one after another, until one does anything else or a notice comes.
    #[inline(always)]
    pub(super) fn pick_after_finish(&self) -> Option<Choice> {
        if self.siblings_first.take()
            && self.station.notices.load(Ordering::Relaxed) == 0
            && !self.scheduler.shared.has_urgent()
            && let Some(sibling) = self.station.nursery.pop(&self.guard)
        {
            self.siblings_first.set(true);
            return Some(Choice::of(sibling, Rank::Normal));
        }
        self.pick(Rank::Lowest)
    }

    #[inline(always)]
    fn take_normal(&self) -> Option<Runnable> {
        if let Some(next) = self.station.take_next() {
            return Some(next);
        }
        self.chain_age.set(0);
        if self.scheduler.shared.waiting(Rank::Normal) > 0
            && let Some(shared) = self.take_turns_with_shared()
        {
            return Some(shared);
        }
        self.take_own()
    }

    #[inline(always)]
    fn take_own(&self) -> Option<Runnable> {
        self.take_queued().or_else(|| {
            (!self.station.postponed.is_empty()).then(|| self.take_after_poll()).flatten()
        })
    }

    #[inline(never)]
    fn take_after_poll(&self) -> Option<Runnable> {
        self.serve_poller();
        if self.scheduler.shared.has_urgent() {
            // The poll has found it too late for this pick.
            self.scheduler.pager.call_by(AT_ONCE);
        }
        self.take_queued()
    }

    /// The ring and the nursery are served as if they were one queue, which the released join.
    #[inline(always)]
    fn take_queued(&self) -> Option<Runnable> {
        if let Some(released) = self.take_released() {
            return Some(released);
        }
        let station = &self.station;
        let nursery = &station.nursery;
        if (nursery.is_empty() || nursery.first_place() > station.ring.taken())
            && let Some(thread) = station.pop_ring()
        {
            return Some(thread);
        }
        nursery.pop(&self.guard).or_else(|| station.pop_ring())
    }

    /// Moves a share of the shared threads behind the worker's own. If those are too many for that,
    /// returns one to run at once.
    #[inline(never)]
    fn take_turns_with_shared(&self) -> Option<Runnable> {
        let (shared, station) = (&self.scheduler.shared, &self.station);
        if !self.shared_is_next.replace(true) && station.load() > 0 {
            return None;
        }
        self.shared_is_next.set(false);
        let share =
            |queue: &Queue| queue.len().div_ceil(self.scheduler.settings.workers).min(BATCH);
        if station.nursery.len() < BATCH {
            self.adopt(shared.arrivals.take(share(&shared.arrivals), &self.guard));
        }
        let woken = shared.of(Rank::Normal);
        let room = (RING_SIZE / 2).saturating_sub(station.ring.len());
        if room == 0 {
            return woken.pop(&self.guard);
        }
        woken.take(share(woken).min(room), &self.guard).for_each(|thread| self.push_back(thread));
        None
    }

    #[inline(never)]
    fn take_less_urgent(&self, last: Rank) -> Option<Choice> {
        self.scheduler.shared.most_urgent()?;
        // Threads that wait at another worker are more urgent than those left here.
        let stolen = self.steal_backlog().then(|| self.take_own()).flatten();
        stolen
            .map(|thread| Choice::of(thread, Rank::Normal))
            .or_else(|| self.take_shared(Rank::Normal..=last))
    }

    #[inline(never)]
    fn take_shared(&self, ranks: RangeInclusive<Rank>) -> Option<Choice> {
        Rank::ALL.into_iter().filter(|rank| ranks.contains(rank)).find_map(|rank| {
            let thread = self.scheduler.shared.of(rank).pop(&self.guard)?;
            self.passed_over[rank as usize].set(None);
            Some(Choice::of(thread, rank))
        })
    }

    #[inline(never)]
    fn serve_own_timers(&self) {
        if self.timers().earliest() != NEVER {
            let mut due = Batch::new();
            self.timers().fire(sys::now(), &mut due, &self.guard);
            self.take_in(due);
        }
    }

    #[inline(never)]
    pub(super) fn serve_poller(&self) {
        if let Some(poller) = self.scheduler.unattended_poller() {
            let ready = poller.poll(&mut self.events.borrow_mut(), &self.guard);
            self.take_in(ready);
        }
        self.release_postponed();
    }

    /// Queues threads whose wait has ended, and ends the chain that would run ahead of them.
    pub(super) fn take_in(&self, due: Batch) {
        if !due.is_empty() {
            super::trace::waits_ended(&due, &self.guard);
            due.for_each(|thread| self.requeue(thread));
            self.end_chain();
            self.share_backlog();
        }
    }

    fn end_chain(&self) {
        if let Some(next) = self.station.take_next() {
            self.push_back(next);
        }
    }

    fn age_chain(&self) {
        let finished = self.station.finished.get();
        let is_fork_join = self.finished_by_last_slice.replace(finished) != finished;
        let age = self.chain_age.replace(self.chain_age.get() + 1);
        if age >= if is_fork_join { FORK_JOIN_SLICES } else { 1 } {
            self.end_chain();
        }
    }

    /// Acts on the monitor's notices, and returns a thread that must go first because of them.
    #[cold]
    fn attend(&self) -> Option<Choice> {
        let notices = self.station.notices.swap(0, Ordering::SeqCst);
        if notices & notice::BLOCKED != 0 {
            if !self.scheduler.idle.readmit(self.index, &self.guard) {
                self.surplus.set(true);
                return None;
            }
            self.scheduler.pager.rouse();
        }
        if notices & notice::DUE != 0 {
            self.end_chain();
            self.shared_is_next.set(true);
        }
        if notices & (notice::BLOCKED | notice::WOKEN) != 0
            && self.scheduler.suspects_holder.swap(false, Ordering::Relaxed)
            && let Some(suspect) = self.take_in_rotation()
        {
            return Some(Choice { protected: true, ..suspect });
        }
        if notices & notice::SLICE == 0 {
            // Many of them may each need only a moment more.
            let is_owed = notices == notice::OWED && !self.scheduler.shared.has_urgent();
            return is_owed
                .then(|| self.take(Rank::Spent))
                .flatten()
                .inspect(|_| self.station.post(notice::OWED));
        }
        self.age_chain();
        if !self.station.postponed.is_empty() {
            self.serve_poller();
        }
        self.take_overdue().map(|choice| Choice { protected: true, ..choice })
    }

    /// Counts a slice against each rank that waits behind the running one, and serves the first
    /// that has waited long enough.
    fn take_overdue(&self) -> Option<Choice> {
        let running = self.station.turn().rank()?;
        let now = LazyCell::new(sys::now);
        let mut overdue: Option<Rank> = None;
        for rank in Rank::ALL {
            let own = if rank == Rank::Normal { self.station.load() } else { 0 };
            let waits = rank > running && own + self.scheduler.shared.waiting(rank) > 0;
            let passed_over = &self.passed_over[rank as usize];
            let (slices, since) = match passed_over.take() {
                _ if !waits => continue,
                Some((slices, since)) => (slices + 1, since),
                None => (1, *now),
            };
            passed_over.set(Some((slices, since)));
            // By the clock, since on a crowded machine short slices last far longer than they should.
            let is_starving =
                slices >= LEAST_PRIORITY_PATIENCE && *now - since >= PRIORITY_PATIENCE;
            if is_starving || (rank == running.last_peer() && slices >= SPENT_PATIENCE) {
                overdue.get_or_insert(rank);
            }
        }
        let rank = overdue?;
        self.passed_over[rank as usize].set(None);
        if rank == Rank::Spent {
            self.station.post(notice::OWED);
        }
        self.take(rank)
    }

    /// A blocked worker may be waiting for a C lock whose holder is ready, at any rank. So those who
    /// stand in for blocked workers serve the ranks in turn.
    fn take_in_rotation(&self) -> Option<Choice> {
        let last = self.scheduler.rotation.load(Ordering::Relaxed);
        let mut ranks = Rank::ALL.into_iter().cycle().skip(last + 1).take(Rank::ALL.len());
        let choice = ranks.find_map(|rank| self.take(rank))?;
        self.scheduler.rotation.store(choice.rank as usize, Ordering::Relaxed);
        Some(choice)
    }

    fn take(&self, rank: Rank) -> Option<Choice> {
        if rank == Rank::Normal {
            self.take_normal().map(|thread| Choice::of(thread, rank))
        } else {
            self.take_shared(rank..=rank)
        }
    }
}
