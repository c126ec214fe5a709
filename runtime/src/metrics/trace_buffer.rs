//! A bounded buffer of trace events. The scheduler may not allocate or call a subscriber, so it
//! only fills these, and another thread empties them.

use super::event::{EventKind, TraceEvent};
use crate::sync::{PreemptionOff, SpinLock};
use crate::sys;
use crate::task::{NoPreempt, ThreadId};
use crate::tuning::TRACE_BUFFER;

/// Never grows, and has no room at all while tracing is off.
pub(crate) struct TraceBuffer(SpinLock<Vec<TraceEvent>>);

impl TraceBuffer {
    pub(super) const fn new() -> TraceBuffer {
        TraceBuffer(SpinLock::new(Vec::new()))
    }

    /// False if the event does not fit.
    pub(super) fn push(&self, thread: ThreadId, kind: EventKind, guard: &PreemptionOff) -> bool {
        let mut events = self.0.lock(guard);
        let fits = events.len() < events.capacity();
        if fits {
            events.push(TraceEvent { at: sys::now(), thread, kind });
        }
        fits
    }

    /// Empties the buffer, and gives it room or takes that away.
    pub(super) fn reset(&self, is_tracing: bool) {
        self.replace(Vec::with_capacity(if is_tracing { TRACE_BUFFER } else { 0 }));
    }

    /// Takes the events out, in exchange for the empty `spare`.
    pub(crate) fn collect(&self, mut spare: Vec<TraceEvent>) -> Vec<TraceEvent> {
        spare.reserve_exact(TRACE_BUFFER);
        self.replace(spare)
    }

    fn replace(&self, new: Vec<TraceEvent>) -> Vec<TraceEvent> {
        std::mem::replace(&mut self.0.lock(&NoPreempt::new()), new)
    }
}
