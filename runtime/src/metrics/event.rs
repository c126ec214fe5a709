//! The events of a trace.

use crate::sys::Nanos;
use crate::task::ThreadId;

/// Something that the scheduler did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// The thread was spawned.
    Spawn {
        /// Who spawned it, unless that is an OS thread that has never asked for its handle.
        by: Option<ThreadId>,
    },
    /// The thread got the worker.
    Run,
    /// The thread gave the worker up, but is still ready.
    Yield,
    /// The worker was taken from the thread.
    Preempt,
    /// The thread began to wait.
    Park {
        /// What for, such as `"Mutex"` or `"sleep"`.
        reason: &'static str,
    },
    /// The thread's wait ended.
    Unpark {
        /// Who ended it. Nobody for a timer or a descriptor, and as for [`EventKind::Spawn`].
        by: Option<ThreadId>,
    },
    /// The thread, and perhaps others with it, was taken from another worker's queue.
    Steal,
    /// The thread finished.
    Exit,
}

#[derive(Clone, Copy)]
pub(crate) struct TraceEvent {
    pub(crate) at: Nanos,
    pub(crate) thread: ThreadId,
    pub(crate) kind: EventKind,
}

impl EventKind {
    pub(crate) fn word(self) -> &'static str {
        match self {
            EventKind::Spawn { .. } => "spawn",
            EventKind::Run => "run",
            EventKind::Yield => "yield",
            EventKind::Preempt => "preempt",
            EventKind::Park { .. } => "park",
            EventKind::Unpark { .. } => "unpark",
            EventKind::Steal => "steal",
            EventKind::Exit => "exit",
        }
    }

    pub(crate) fn cause(self) -> Option<u64> {
        match self {
            EventKind::Spawn { by } | EventKind::Unpark { by } => by.map(ThreadId::number),
            _ => None,
        }
    }

    pub(crate) fn reason(self) -> Option<&'static str> {
        if let EventKind::Park { reason } = self { Some(reason) } else { None }
    }
}
