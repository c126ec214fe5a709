//! Notes what happens in a schedule, at the grain at which it is worth telling.
//!
//! An operation that has to wait appears twice: as "waits to lock" when it begins, and as "locks"
//! when its thread runs again. The steps inside an operation do not appear at all.

use crate::task::step::{Outcome, StepKind};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) action: StepKind,
    pub(super) object: usize,
    pub(super) site: Option<Site>,
}

#[derive(Clone, Copy)]
pub(super) enum Deed {
    Does(Step, Option<Outcome>),
    /// With the verb for that.
    WaitsTo(Step, &'static str),
    /// A wait that is not the one that its operation names.
    Waits(Option<WaitSnapshot>),
    Spawns(usize),
    Wakes,
    WakesSpuriously,
    TimesOut,
    IsPreempted,
    Panics,
    Ends,
}

#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) thread: usize,
    pub(super) deed: Deed,
    pub(super) site: Option<Site>,
}

#[derive(Default)]
pub(super) struct Character {
    pub(super) name: Option<String>,
    /// The address by which a join or an unpark knows it.
    pub(super) task: usize,
    /// The operation that it is about to begin.
    next: Option<Step>,
    /// The one that it began last.
    last: Option<Step>,
}

#[derive(Default)]
pub(super) struct Story {
    pub(super) cast: Vec<Character>,
    pub(super) lines: Vec<Line>,
}

impl Story {
    pub(super) fn introduce(&mut self, name: Option<&str>, task: usize) {
        self.cast.push(Character { name: name.map(String::from), task, ..Character::default() });
    }

    pub(super) fn add(&mut self, thread: usize, deed: Deed, site: Option<Site>) {
        self.lines.push(Line { thread, deed, site });
    }

    pub(super) fn expect(&mut self, thread: usize, step: Step) {
        self.cast[thread].next = Some(step);
    }

    pub(super) fn goes_on(&mut self, thread: usize) {
        if let Some(step) = self.cast[thread].next.take() {
            self.cast[thread].last = Some(step);
            if !step.action.verb.is_empty() {
                self.add(thread, Deed::Does(step, None), step.site);
            }
        }
    }

    pub(super) fn conclude(&mut self, outcome: Outcome) {
        if let Some(Line { deed: Deed::Does(_, unknown), .. }) = self.lines.last_mut() {
            *unknown = Some(outcome);
        }
    }

    pub(super) fn describe_wait(&self, thread: usize, reading: Option<WaitSnapshot>) -> Deed {
        let is_its_own =
            |step: &Step| reading.is_some_and(|r| (r.object, r.site) == (step.object, step.site));
        let step = self.cast.get(thread).and_then(|one| one.last);
        step.filter(is_its_own)
            .and_then(|step| Some(Deed::WaitsTo(step, step.action.verb_if_it_waits?)))
            .unwrap_or(Deed::Waits(reading))
    }

    pub(super) fn waits(&mut self, thread: usize, reading: Option<WaitSnapshot>) {
        let deed = self.describe_wait(thread, reading);
        if let Deed::WaitsTo(..) = deed {
            self.lines.pop_if(|line| {
                line.thread == thread && matches!(line.deed, Deed::Does(..) | Deed::Wakes)
            });
        }
        self.add(thread, deed, reading.and_then(|reading| reading.site));
    }

    pub(super) fn wakes(&mut self, thread: usize, reading: Option<WaitSnapshot>, was_woken: bool) {
        let is_sleep = reading.is_some_and(|r| r.class == WaitClass::External);
        match self.describe_wait(thread, reading) {
            _ if !was_woken && !is_sleep => self.add(thread, Deed::TimesOut, None),
            Deed::WaitsTo(step, verb) if verb != step.action.verb => {
                self.add(thread, Deed::Does(step, None), step.site);
            }
            _ => self.add(thread, Deed::Wakes, None),
        }
    }
}
