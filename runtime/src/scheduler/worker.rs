//! A worker: an OS thread that runs green threads, and the loop that it goes home to between them.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Scheduler;
use super::idle::Status;
use super::payoff::Payoff;
use super::pick::Choice;
use super::poller::{Events, NO_EVENTS};
use super::postpone::Released;
use super::rank::Rank;
use super::station::{Station, notice};
use super::switch::{Departure, switch};
use super::timers::Timers;
use crate::context::Context;
use crate::control::Batch;
use crate::lane::Lane;
use crate::local::NoPreempt;
use crate::slot::{self, SlotCache};
use crate::sys::{self, NEVER, Nanos, raw};

/// How long a worker sleeps before it takes the lull for real: then a spare retires, and others
/// trim the vacant stacks.
const LINGER: Nanos = 50_000_000;

/// The part of a worker that only its own OS thread uses, on whichever stack that is.
pub(super) struct Worker {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) station: Arc<Station>,
    pub(super) lane: &'static Lane,
    pub(super) index: usize,
    /// What is still to be done for the thread that has just left.
    pub(super) departure: Cell<Option<Departure>>,
    pub(super) home: Context,
    pub(super) searching: Cell<bool>,
    /// Only for the trace: the next thread to run was stolen.
    pub(super) has_stolen: Cell<bool>,
    /// Back from being blocked, with its place taken.
    pub(super) surplus: Cell<bool>,
    /// How many slices the chain of threads that inherit one has seen go by.
    pub(super) chain_age: Cell<u32>,
    /// How many threads had finished here at the last slice.
    pub(super) finished_by_last_slice: Cell<u64>,
    pub(super) payoff: Payoff,
    /// A thread is joining its children in order. See [`Worker::pick_after_finish`].
    pub(super) siblings_first: Cell<bool>,
    /// The worker's own queues and the shared ones take turns.
    pub(super) shared_is_next: Cell<bool>,
    /// For each rank whose threads wait behind more urgent ones, for how many slices and since when.
    pub(super) passed_over: [Cell<Option<(u32, Nanos)>>; Rank::ALL.len()],
    pub(super) released: Cell<Released>,
    pub(super) slots: SlotCache,
    /// Kept here so that polling does not deepen a green thread's stack.
    pub(super) events: RefCell<Events>,
    /// The home loop's guard. It also serves as proof elsewhere, since a worker can be reached only
    /// through a guard.
    pub(super) guard: NoPreempt,
}

impl Worker {
    /// The worker under the calling thread. A switch needs the guard, and so ends the borrow.
    #[inline]
    pub(super) fn current(guard: &NoPreempt) -> Option<&Worker> {
        // SAFETY: the pointer is set before each switch to a thread, and that thread cannot leave
        // the worker while the guard is borrowed.
        unsafe { guard.local().worker.load(Ordering::Relaxed).cast::<Worker>().as_ref() }
    }

    /// The worker under a caller that is known to have one.
    #[inline]
    pub(super) fn of(guard: &NoPreempt) -> &Worker {
        Worker::current(guard).expect("only a worker switches threads")
    }

    /// Makes the calling OS thread worker `index`, until it retires or the scheduler stops.
    pub(super) fn serve(scheduler: Arc<Scheduler>, station: Arc<Station>, index: usize) {
        station.os_thread.store(raw::thread_id(), Ordering::Relaxed);
        station.gate.reset();
        let worker = Worker {
            scheduler,
            station,
            lane: Lane::take(),
            index,
            departure: Cell::new(None),
            home: Context::of_this_thread(),
            searching: Cell::new(false),
            has_stolen: Cell::new(false),
            surplus: Cell::new(false),
            chain_age: Cell::new(0),
            finished_by_last_slice: Cell::new(0),
            payoff: Payoff::default(),
            siblings_first: Cell::new(false),
            shared_is_next: Cell::new(false),
            passed_over: [const { Cell::new(None) }; Rank::ALL.len()],
            released: Cell::default(),
            slots: SlotCache::new(),
            events: RefCell::new(NO_EVENTS),
            guard: NoPreempt::new(),
        };
        let link =
            |to: *const Worker| worker.guard.local().worker.store(to as *mut (), Ordering::Relaxed);
        link(&worker);
        while worker.rest() {
            worker.work();
        }
        link(ptr::null());
        worker.lane.give_back();
    }

    #[inline]
    pub(super) fn timers(&self) -> &Timers {
        let all = &self.scheduler.timers;
        all.get(self.index).unwrap_or_else(|| &all[self.index % all.len()])
    }

    /// Runs threads until there are none to be found.
    fn work(&self) {
        let had_company = self.scheduler.idle.awake() > 1;
        self.payoff.note_wake();
        while let Some(choice) = self.find_work() {
            self.run(choice);
        }
        if had_company || self.payoff.has_given_up() {
            self.scheduler.eager.store(self.payoff.was_worth_waking(), Ordering::Relaxed);
        }
    }

    fn run(&self, choice: Choice) {
        let scheduler = &self.scheduler;
        if self.searching.take() && scheduler.idle.stop_searching() && scheduler.has_spare_work() {
            scheduler.summon(&self.guard);
        }
        self.hand_timers_to_monitor(scheduler.earliest_timer());
        switch(&mut NoPreempt::new(), Some(choice), None);
    }

    /// The worker is about to be busy, so the monitor must be up by `deadline` unless a sleeper is.
    #[inline]
    pub(super) fn hand_timers_to_monitor(&self, deadline: Nanos) {
        if deadline < self.scheduler.idle.alarm() {
            self.scheduler.pager.call_by(deadline);
        }
    }

    /// Sleeps until there may be work (true), or until this OS thread should end.
    fn rest(&self) -> bool {
        let (scheduler, guard) = (&self.scheduler, &self.guard);
        scheduler.shared.sort_in(self.station.evacuate(guard), guard);
        self.slots.flush(guard);
        self.surplus.set(false);
        let earliest = || scheduler.earliest_timer();
        let alarm = scheduler.idle.fall_asleep(self.index, self.searching.take(), earliest, guard);
        // Another worker's backlog can be left to it and the monitor; shared work cannot.
        if scheduler.shared.most_urgent().is_some()
            || (scheduler.eager.load(Ordering::Relaxed) && scheduler.has_spare_work())
        {
            scheduler.summon(guard);
        }
        if scheduler.closing.load(Ordering::SeqCst) {
            scheduler.closer.ring();
        }
        let woken = self.sleep(alarm);
        if woken {
            self.searching.set(true);
            self.station.post(notice::WOKEN);
            scheduler.pager.rouse();
        }
        woken
    }

    fn sleep(&self, mut alarm: Nanos) -> bool {
        let (scheduler, guard) = (&self.scheduler, &self.guard);
        let has_chores = scheduler.idle.surplus() > 0 || slot::has_untrimmed_stacks();
        let mut chores_at = if has_chores { sys::now() + LINGER } else { NEVER };
        while self.should_sleep() {
            let ready = self.doze(alarm.min(chores_at));
            if !ready.is_empty() {
                self.wake_for(ready);
            } else if !self.should_sleep() || sys::now() < alarm.min(chores_at) {
            } else if alarm <= chores_at {
                scheduler.idle.wake_up(self.index, guard);
                alarm = NEVER;
            } else if scheduler.idle.retire(self.index, guard) {
                if alarm != NEVER || scheduler.unattended_poller().is_some() {
                    // Somebody else has to watch for those now.
                    scheduler.summon(guard);
                }
                scheduler.starter.ring();
                return false;
            } else if slot::has_untrimmed_stacks() {
                slot::trim_some_stacks(guard);
            } else {
                chores_at = NEVER;
            }
        }
        !scheduler.is_stopping()
    }

    fn should_sleep(&self) -> bool {
        self.scheduler.idle.status(self.index) == Status::Asleep && !self.scheduler.is_stopping()
    }

    /// Sleeps until `deadline` at the latest, in the poller if nobody else does.
    fn doze(&self, deadline: Nanos) -> Batch {
        match self.scheduler.unattended_poller() {
            Some(poller) if self.scheduler.idle.has_room() => {
                let events = &mut self.events.borrow_mut();
                poller.listen(self.index, || self.should_sleep(), deadline, events, &self.guard)
            }
            _ => {
                self.station.bell.wait(deadline);
                Batch::new()
            }
        }
    }

    fn wake_for(&self, ready: Batch) {
        if self.scheduler.idle.wake_up(self.index, &self.guard) {
            self.take_in(ready);
        } else {
            super::trace::waits_ended(&ready, &self.guard);
            self.scheduler.shared.sort_in(ready, &self.guard);
            self.scheduler.rebalance(&self.station, &self.guard);
        }
    }
}
