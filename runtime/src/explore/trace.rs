//! Records what the threads of a schedule do, for the report of a failure.
//!
//! An operation that has to wait appears twice: as "waits to lock" when it begins, and as "locks"
//! when its thread runs again. The steps inside an operation do not appear at all.

#![forbid(unsafe_code)]

use crate::task::step::{Outcome, StepKind};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) kind: StepKind,
    pub(super) object: usize,
    pub(super) site: Option<Site>,
}

#[derive(Clone, Copy)]
pub(super) enum Action {
    Does(Step, Option<Outcome>),
    /// The operation has to wait. The text is its verb for that, such as "waits to lock".
    WaitsTo(Step, &'static str),
    /// A wait for something other than the object of the thread's last operation.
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
pub(super) struct TraceEntry {
    pub(super) thread: usize,
    pub(super) action: Action,
    pub(super) site: Option<Site>,
}

#[derive(Default)]
pub(super) struct TracedThread {
    pub(super) name: Option<String>,
    /// The address of its task, which is the object of a join or an unpark.
    pub(super) task: usize,
    /// The operation that it is about to begin.
    next: Option<Step>,
    /// The one that it began last.
    last: Option<Step>,
}

#[derive(Default)]
pub(super) struct Trace {
    pub(super) threads: Vec<TracedThread>,
    pub(super) entries: Vec<TraceEntry>,
}

impl Trace {
    pub(super) fn add_thread(&mut self, name: Option<&str>, task: usize) {
        self.threads.push(TracedThread {
            name: name.map(String::from),
            task,
            ..TracedThread::default()
        });
    }

    pub(super) fn add(&mut self, thread: usize, action: Action, site: Option<Site>) {
        self.entries.push(TraceEntry { thread, action, site });
    }

    pub(super) fn set_next_step(&mut self, thread: usize, step: Step) {
        self.threads[thread].next = Some(step);
    }

    /// Records the operation that `thread` was about to do, now that it runs.
    pub(super) fn begin_step(&mut self, thread: usize) {
        if let Some(step) = self.threads[thread].next.take() {
            self.threads[thread].last = Some(step);
            if !step.kind.verb.is_empty() {
                self.add(thread, Action::Does(step, None), step.site);
            }
        }
    }

    /// Adds its result to the operation that was recorded last.
    pub(super) fn set_outcome(&mut self, outcome: Outcome) {
        if let Some(TraceEntry { action: Action::Does(_, unknown), .. }) = self.entries.last_mut() {
            *unknown = Some(outcome);
        }
    }

    pub(super) fn describe_wait(&self, thread: usize, reason: Option<WaitSnapshot>) -> Action {
        let is_its_own = |step: &Step| {
            reason.is_some_and(|reason| (reason.object, reason.site) == (step.object, step.site))
        };
        let step = self.threads.get(thread).and_then(|traced| traced.last);
        step.filter(is_its_own)
            .and_then(|step| Some(Action::WaitsTo(step, step.kind.verb_if_it_waits?)))
            .unwrap_or(Action::Waits(reason))
    }

    pub(super) fn begin_wait(&mut self, thread: usize, reason: Option<WaitSnapshot>) {
        let action = self.describe_wait(thread, reason);
        if let Action::WaitsTo(..) = action {
            self.entries.pop_if(|entry| {
                entry.thread == thread && matches!(entry.action, Action::Does(..) | Action::Wakes)
            });
        }
        self.add(thread, action, reason.and_then(|reason| reason.site));
    }

    pub(super) fn end_wait(
        &mut self,
        thread: usize,
        reason: Option<WaitSnapshot>,
        was_woken: bool,
    ) {
        let is_sleep = reason.is_some_and(|reason| reason.class == WaitClass::External);
        match self.describe_wait(thread, reason) {
            _ if !was_woken && !is_sleep => self.add(thread, Action::TimesOut, None),
            Action::WaitsTo(step, verb) if verb != step.kind.verb => {
                self.add(thread, Action::Does(step, None), step.site);
            }
            _ => self.add(thread, Action::Wakes, None),
        }
    }
}
