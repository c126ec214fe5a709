//! Scheduler events, kept in memory.

use std::collections::HashMap;
use std::time::Duration;

use super::collector::ActiveRecording;
use crate::metrics::EventKind;
use crate::task::ThreadId;

/// One thing that the scheduler did to one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// When, since the recording began.
    pub time: Duration,
    /// On which worker, if on any. Workers are numbered across all the runtimes of the process.
    pub worker: Option<usize>,
    /// To whom.
    pub thread: ThreadId,
    /// What.
    pub kind: EventKind,
}

/// One stretch in which a thread had a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Turn {
    /// Who ran.
    pub thread: ThreadId,
    /// Where.
    pub worker: usize,
    /// From when, since the recording began.
    pub start: Duration,
    /// Until when.
    pub end: Duration,
    /// The event that ended it.
    pub ended_by: EventKind,
}

/// Pairs each `Run` with the event that ends it. A turn that lacks either is left out.
#[derive(Default)]
pub(super) struct TurnBuilder {
    running: HashMap<usize, Event>,
}

impl TurnBuilder {
    pub(super) fn feed(&mut self, event: &Event) -> Option<Turn> {
        let worker = event.worker?;
        match event.kind {
            EventKind::Run => self.running.insert(worker, *event).and(None),
            EventKind::Yield | EventKind::Preempt | EventKind::Park { .. } | EventKind::Exit => {
                let run = self.running.remove(&worker).filter(|run| run.thread == event.thread)?;
                Some(Turn {
                    thread: run.thread,
                    worker,
                    start: run.time,
                    end: event.time,
                    ended_by: event.kind,
                })
            }
            _ => None,
        }
    }
}

/// What all the runtimes of the process did during a call to [`record`].
///
/// Its `Display` is a [`timeline`](Recording::timeline) 72 columns wide.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    pub(super) events: Vec<Event>,
    pub(super) names: HashMap<ThreadId, Box<str>>,
    pub(super) dropped: u64,
}

impl Recording {
    /// The events, in order of time.
    #[must_use]
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// Who ran when, in the order in which the turns ended. One that was under way when the
    /// recording began or ended is left out.
    #[must_use]
    pub fn turns(&self) -> Vec<Turn> {
        let mut builder = TurnBuilder::default();
        self.events.iter().filter_map(|event| builder.feed(event)).collect()
    }

    /// The name of a thread that appears in the events.
    #[must_use]
    pub fn name_of(&self, thread: ThreadId) -> Option<&str> {
        self.names.get(&thread).map(Box::as_ref)
    }

    /// How many events were lost because they came faster than they could be collected.
    #[must_use]
    pub fn dropped(&self) -> u64 {
        self.dropped
    }
}

/// Runs `f`, and records what the scheduler does meanwhile. That makes a switch a few times
/// slower, and takes 64 bytes an event.
///
/// ```
/// use fescue::{inspect, thread};
///
/// let ((), recording) = inspect::record(|| {
///     thread::scope(|s| (0..3).for_each(|_| drop(s.spawn(thread::yield_now))));
/// });
/// println!("{recording}");
/// ```
pub fn record<T>(f: impl FnOnce() -> T) -> (T, Recording) {
    let active = ActiveRecording::start();
    let value = f();
    (value, active.stop())
}
