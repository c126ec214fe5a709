//! The monitor: the OS thread that watches a runtime's workers while any is awake.
//!
//! It never ticks blindly. A tick goes only to a worker that is not asleep in the kernel, whose
//! thread has used up its slice or is outranked, while another thread waits that no idle worker can
//! take. It never allocates, logs or takes a lock that user code can hold.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use libc::{c_int, c_long};

use super::Scheduler;
use super::idle::Status;
use super::poller::NO_EVENTS;
use super::preempt::{Tick, Verdict};
use super::rank::{Rank, Turn};
use super::station::{Station, notice};
use super::watch::Watch;
use crate::control::Batch;
use crate::lane::{Count, OUTSIDE};
use crate::local::NoPreempt;
use crate::sys::{self, NEVER, Nanos, probe};

/// The longest time between two looks, which bounds how long a blocked worker goes unnoticed.
const LONGEST_PERIOD: Nanos = 1_000_000;

/// The shortest that is planned, which is how long a thread gets to leave libc before the next tick.
const SHORTEST_PERIOD: Nanos = 40_000;

/// The bounds of the monitor's least sleep after a look, which is otherwise twice as long as the
/// look. So a stream of timers does not keep it on a processor.
const SHORTEST_REST: Nanos = 25_000;
const LONGEST_REST: Nanos = 200_000;

/// A regular look waits for a timer that is due this soon.
const IMMINENT: Nanos = 100_000;

/// How often workers try again whether waking each other pays.
const EAGERNESS_PERIOD: Nanos = 5_000_000;

/// A worker counts as blocked when it is found asleep twice, this far apart. After a rescue the
/// monitor keeps this pace for a period, since blocking calls tend to come in crowds.
const BLOCKING_PATIENCE: Nanos = 100_000;

/// A thread that computes for this long past its slice without taking a tick, as on a stack of its
/// own or with the signal blocked, is treated as blocked.
const STUCK_PATIENCE: Nanos = 5_000_000;

/// How long the starter gets to supply a spare. After that it is probably waiting for the
/// allocator's lock itself.
const STARTER_PATIENCE: Nanos = 2_000_000;

/// After this long it surely is, and calls that wait for something else are interrupted too.
const STUCK_STARTER_PATIENCE: Nanos = 200_000_000;

/// Calls that a signal leaves no mark on.
const RESTARTED: [c_long; 7] = [
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_wait4,
    libc::SYS_waitid,
    libc::SYS_flock,
    libc::SYS_openat,
    libc::SYS_accept4,
];

pub(super) struct Monitor<'a> {
    scheduler: &'a Scheduler,
    watches: Vec<Watch>,
    period: Nanos,
    now: Nanos,
    next_look: Nanos,
    next_slice: Nanos,
    next_eager: Nanos,
    alert_until: Nanos,
    /// Since when work has waited for a spare.
    starved_since: Option<Nanos>,
    /// Blocked workers are probed one a period, in rotation.
    rota: usize,
    next_on_rota: Nanos,
}

/// Work that waits while no worker is free for it.
#[derive(Clone, Copy)]
struct Demand {
    /// Whether any worker could take some of it.
    is_for_all: bool,
    /// The most urgent rank in the shared queues, and how many threads have it.
    urgent: Option<(Rank, usize)>,
    /// The least urgent rank that a worker runs.
    least_running: Option<Rank>,
    /// Whether all of it is threads that used up their slice, or are less urgent still.
    is_patient: bool,
}

impl<'a> Monitor<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, watches: Vec<Watch>) -> Monitor<'a> {
        Monitor {
            scheduler,
            watches,
            period: scheduler.settings.slice.min(LONGEST_PERIOD),
            now: 0,
            next_look: 0,
            next_slice: 0,
            next_eager: 0,
            alert_until: 0,
            starved_since: None,
            rota: 0,
            next_on_rota: 0,
        }
    }

    pub(super) fn run(&mut self) {
        let scheduler = self.scheduler;
        sys::raw::ask_to_run_promptly();
        while !scheduler.is_stopping() {
            scheduler.pager.run_errand();
            self.await_imminent_timer();
            let all_settled = self.look(&NoPreempt::new());
            let is_quiet = || {
                scheduler.idle.awake() == 0
                    && scheduler.idle.number(Status::Asleep) > 0
                    && scheduler.stations_that_are(Status::Blocked).all(|(_, s)| s.load() == 0)
            };
            let rested_at = self.rested_at();
            let next_look = self.next_look.max(rested_at);
            let deadline = if all_settled && is_quiet() { NEVER } else { next_look };
            if scheduler.is_patrolled.swap(false, SeqCst) {
                scheduler.starter.ring();
            }
            scheduler.pager.wait(deadline, || {
                self.own_timer().max(rested_at).min(if is_quiet() { NEVER } else { next_look })
            });
        }
    }

    /// The earliest timer, unless a sleeping worker watches for it.
    fn own_timer(&self) -> Nanos {
        let earliest = self.scheduler.earliest_timer();
        if earliest < self.scheduler.idle.alarm() { earliest } else { NEVER }
    }

    /// The earliest time to plan a look for. A thread that wakes before it has slept as long as it
    /// ran is in debt to the kernel, which leaves it behind a busy worker for milliseconds.
    fn rested_at(&self) -> Nanos {
        let now = sys::now();
        now + (2 * (now - self.now)).clamp(SHORTEST_REST, LONGEST_REST)
    }

    /// Lets one look serve for two, so that the timer is not held up by the rest between them.
    fn await_imminent_timer(&self) {
        let (timer, now) = (self.own_timer(), sys::now());
        if (now..now + IMMINENT).contains(&timer) && now >= self.next_look {
            sys::futex_wait(&AtomicU32::new(0), 0, timer.max(now + SHORTEST_REST));
        }
    }

    /// Returns whether no blocked worker needs another look.
    fn look(&mut self, guard: &NoPreempt) -> bool {
        let scheduler = self.scheduler;
        self.now = sys::now();
        self.next_look = self.now + self.pace();
        self.deliver(scheduler.pager.collect_threads(), guard);
        self.deliver(scheduler.fire_timers(self.now, guard), guard);
        if let Some(poller) = scheduler.unattended_poller() {
            self.deliver(poller.poll(&mut { NO_EVENTS }, guard), guard);
            // An idle worker would hear of events at once, where we hear once a period.
            scheduler.summon(guard);
        }
        if self.now >= self.next_slice {
            self.next_slice = self.now + scheduler.settings.slice;
            self.post_to_busy(notice::SLICE);
        }
        if self.now >= self.next_eager {
            self.next_eager = self.now + EAGERNESS_PERIOD;
            scheduler.eager.store(true, Relaxed);
        }
        let mut demand = self.unmet_demand(guard);
        for (worker, station) in scheduler.stations_that_are(Status::Awake) {
            self.watch_awake(worker, station, demand.as_mut(), guard);
        }
        let is_starved = demand.is_some() && scheduler.idle.has_room();
        self.starved_since = is_starved.then(|| self.starved_since.unwrap_or(self.now));
        let should_warn = is_starved && !scheduler.has_warned.load(Relaxed);
        if scheduler.idle.surplus() < 0 && (should_warn || !self.is_at_cap()) {
            scheduler.starter.ring();
        }
        self.watch_blocked(guard)
    }

    fn pace(&self) -> Nanos {
        if self.now < self.alert_until { self.period.min(BLOCKING_PATIENCE) } else { self.period }
    }

    fn is_at_cap(&self) -> bool {
        self.scheduler.idle.number(Status::Vacant) == 0
    }

    fn look_again_at(&mut self, time: Nanos) {
        if time > self.now {
            self.next_look = self.next_look.min(time.max(self.now + SHORTEST_PERIOD));
        }
    }

    fn post_to_busy(&self, notice: u32) {
        for status in [Status::Awake, Status::Blocked] {
            for (_, station) in self.scheduler.stations_that_are(status) {
                if station.notices.load(Relaxed) & notice == 0 {
                    station.post(notice);
                }
            }
        }
    }

    fn deliver(&self, threads: Batch, guard: &NoPreempt) {
        if !threads.is_empty() {
            super::trace::waits_ended(&threads, guard);
            self.scheduler.shared.sort_in(threads, guard);
            self.post_to_busy(notice::DUE);
        }
    }

    /// Summons a worker for whatever waits, and describes it if there is none to be had.
    fn unmet_demand(&self, guard: &NoPreempt) -> Option<Demand> {
        let scheduler = self.scheduler;
        let awake = || scheduler.stations_that_are(Status::Awake);
        let is_for_all = scheduler.has_spare_work();
        let keeps_one_waiting = |(worker, station): (usize, &Station)| {
            station.load() > 0 && station.turn() == self.watches[worker].turn
        };
        ((is_for_all || awake().any(keeps_one_waiting)) && !scheduler.summon(guard)).then(|| {
            Demand {
                is_for_all,
                urgent: scheduler.shared.most_urgent().map(|r| (r, scheduler.shared.waiting(r))),
                least_running: awake().filter_map(|(_, s)| s.turn().rank()).max(),
                is_patient: scheduler.shared.most_urgent() >= Some(Rank::Spent)
                    && awake().all(|(_, s)| s.load() == 0),
            }
        })
    }

    fn watch_awake(
        &mut self,
        worker: usize,
        station: &Station,
        demand: Option<&mut Demand>,
        guard: &NoPreempt,
    ) {
        let (turn, now) = (station.turn(), self.now);
        let mut watch = self.watches[worker];
        if turn != watch.turn {
            let follows_tick =
                turn.count() == watch.turn.count() + 1 && station.gate.verdict() == Verdict::Taken;
            watch.restart(follows_tick, now, self.pace() / 2);
        }
        watch.turn = turn;
        if turn.rank().is_some() {
            let should_give_way =
                demand.is_some_and(|d| self.should_give_way(&mut watch, station, d));
            self.examine(worker, station, &mut watch, should_give_way, guard);
            self.look_again_at(watch.since.saturating_add(self.scheduler.settings.slice));
        }
        self.watches[worker] = watch;
    }

    fn should_give_way(&self, watch: &mut Watch, station: &Station, demand: &mut Demand) -> bool {
        if !self.scheduler.settings.preemption {
            return false;
        }
        let has_own_work = station.load() > 0;
        if let Some((rank, waiting @ 1..)) = &mut demand.urgent
            && watch.turn.gives_way_to(*rank)
            && watch.turn.rank() == demand.least_running
        {
            *waiting -= 1;
            return true;
        }
        let settings = &self.scheduler.settings;
        let is_among_peers = demand.is_patient && watch.turn.rank() == Some(Rank::Spent);
        let slice = if is_among_peers { settings.long_slice } else { settings.slice };
        let is_used_up = watch.has_used_up(slice, station.os_thread.load(Relaxed), self.now);
        (has_own_work && watch.turn.gives_way_to(Rank::Normal))
            || (is_used_up && (has_own_work || demand.is_for_all))
    }

    /// Ticks the worker, has it replaced, or leaves it be.
    fn examine(
        &mut self,
        worker: usize,
        station: &Station,
        watch: &mut Watch,
        should_give_way: bool,
        guard: &NoPreempt,
    ) {
        let verdict = watch.ticked_at.map(|_| station.gate.verdict());
        let pause = if verdict == Some(Verdict::InLibc) { SHORTEST_PERIOD } else { self.period };
        let next_tick = watch.ticked_at.map_or(0, |at| at + pause);
        let wants_tick = should_give_way && self.now >= next_tick;
        if self.now >= watch.next_probe || (wants_tick && !watch.asleep) {
            let was_asleep = watch.asleep;
            watch.probe(station.os_thread.load(Relaxed), self.now, wants_tick);
            watch.next_probe =
                self.now + if watch.asleep { BLOCKING_PATIENCE } else { self.pace() };
            watch.overdue_from = (should_give_way && verdict != Some(Verdict::Hinted))
                .then(|| watch.overdue_from.unwrap_or(watch.processor_time));
            let is_stuck =
                watch.overdue_from.is_some_and(|from| watch.processor_time > from + STUCK_PATIENCE);
            if ((was_asleep && watch.asleep) || is_stuck) && station.turn() == watch.turn {
                watch.overdue_from = None;
                return self.rescue(worker, station, guard);
            }
            if wants_tick && !watch.asleep {
                self.tick(Tick::Ordinary, station, watch.turn);
                watch.note_tick(station.os_thread.load(Relaxed), self.now);
            }
        }
        if watch.asleep {
            self.look_again_at(watch.next_probe);
        } else if should_give_way {
            self.look_again_at(next_tick);
        }
    }

    fn tick(&self, kind: Tick, station: &Station, turn: Turn) {
        if self.scheduler.settings.preemption && station.turn() == turn {
            let os_thread = station.os_thread.load(Relaxed);
            station.gate.send(kind, turn, os_thread, self.scheduler.settings.signal);
        }
    }

    /// Has another worker stand in for one that is blocked.
    fn rescue(&mut self, worker: usize, station: &Station, guard: &NoPreempt) {
        let scheduler = self.scheduler;
        scheduler.idle.mark_blocked(worker, guard);
        OUTSIDE.count_shared(Count::BlockedWorkers);
        station.post(notice::BLOCKED);
        scheduler.shared.sort_in(station.evacuate(guard), guard);
        scheduler.suspects_holder.store(true, Relaxed);
        // Even with no work waiting, somebody has to take over the timers.
        scheduler.summon(guard);
        self.alert_until = self.now + LONGEST_PERIOD;
        self.look_again_at(self.now + BLOCKING_PATIENCE);
    }

    /// Returns whether all blocked workers have settled.
    fn watch_blocked(&mut self, guard: &NoPreempt) -> bool {
        let scheduler = self.scheduler;
        let blocked = || scheduler.stations_that_are(Status::Blocked);
        let mut on_rota: Option<usize> = None;
        if self.now >= self.next_on_rota {
            let indices = || blocked().map(|(worker, _)| worker);
            on_rota = indices().find(|&worker| worker > self.rota).or(indices().next());
            (self.rota, self.next_on_rota) = (on_rota.unwrap_or(0), self.now + self.period);
        }
        let mut all_settled = true;
        for (worker, station) in blocked() {
            let watch = &self.watches[worker];
            if on_rota == Some(worker) || (!watch.settled && self.now >= watch.next_probe) {
                self.probe_blocked(worker, station, on_rota == Some(worker), guard);
            }
            // It may have queued a thread just before it was told.
            if station.load() > 0 {
                scheduler.rebalance(station, guard);
            }
            all_settled &= self.watches[worker].settled;
        }
        all_settled
    }

    fn probe_blocked(
        &mut self,
        worker: usize,
        station: &Station,
        is_on_rota: bool,
        guard: &NoPreempt,
    ) {
        let (turn, os_thread) = (station.turn(), station.os_thread.load(Relaxed));
        let watch = &mut self.watches[worker];
        watch.probe(os_thread, self.now, true);
        watch.next_probe = self.now + self.period;
        watch.settled = watch.asleep;
        if !watch.asleep {
            if !self.scheduler.idle.readmit(worker, guard) {
                // Its place is taken, so its thread must queue like any other.
                self.tick(Tick::Ordinary, station, turn);
            }
        } else if is_on_rota && self.needs_last_resort(os_thread) {
            self.scheduler.suspects_holder.store(true, Relaxed);
            self.tick(Tick::OutOfCall, station, turn);
        }
    }

    /// Whether work waits for a spare that is not coming, and `os_thread` should be taken out of its
    /// call instead: the holder of the C lock that it, or the starter, waits for may be preempted.
    fn needs_last_resort(&self, os_thread: c_int) -> bool {
        let Some(starved_for) = self.starved_since.map(|since| self.now - since) else {
            return false;
        };
        let starter_is_stuck = !self.is_at_cap() && starved_for > STUCK_STARTER_PATIENCE;
        let may_interrupt = |call: c_long| {
            call == libc::SYS_futex || (starter_is_stuck && RESTARTED.contains(&call))
        };
        (self.is_at_cap() || starved_for > STARTER_PATIENCE)
            && probe::system_call(os_thread).is_none_or(may_interrupt)
    }
}
