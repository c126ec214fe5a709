//! Where each worker counts what it does and, while tracing is on, records each event.
//!
//! The records belong to the process, and pass from a worker that exits to one that starts.

// Without green threads nothing is ever recorded.
#![cfg_attr(not(green), allow(dead_code))]
#![forbid(unsafe_code)]

mod event;
mod trace_buffer;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use self::trace_buffer::TraceBuffer;
use crate::sync::PreemptionOff;
use crate::task::ThreadId;

pub use event::EventKind;
pub(crate) use event::TraceEvent;

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Yields,
    Preemptions,
    Parks,
    Exits,
    Spawns,
    Steals,
    BlockedWorkers,
    DroppedEvents,
}

#[repr(C, align(128))]
pub(crate) struct Metrics {
    counters: [AtomicU64; 8],
    pub(crate) trace: TraceBuffer,
    is_taken: AtomicBool,
    /// A chain and no lock: a new spare needs a record, and must not wait for a preempted reader.
    next: OnceLock<&'static Metrics>,
}

/// The record of all threads that are no workers.
pub(crate) static EXTERNAL: Metrics = Metrics::new();

static IS_TRACING: AtomicBool = AtomicBool::new(false);

#[inline]
pub(crate) fn is_tracing() -> bool {
    IS_TRACING.load(Relaxed)
}

/// Each record with the number of its worker.
pub(crate) fn all() -> impl Iterator<Item = (Option<usize>, &'static Metrics)> {
    let numbers = [None].into_iter().chain((0..).map(Some));
    numbers.zip(std::iter::successors(Some(&EXTERNAL), |record| record.next.get().copied()))
}

pub(crate) fn total(counter: Counter) -> u64 {
    all().map(|(_, record)| record.counters[counter as usize].load(Relaxed)).sum()
}

/// A record that is added meanwhile, and missed, gets its buffer when it is first collected.
pub(crate) fn set_tracing(on: bool) {
    all().for_each(|(_, record)| record.trace.reset(on));
    IS_TRACING.store(on, Relaxed);
}

/// In a forked child, which has no collector.
pub(crate) fn stop_tracing_in_child() {
    IS_TRACING.store(false, Relaxed);
}

impl Metrics {
    const fn new() -> Metrics {
        Metrics {
            counters: [const { AtomicU64::new(0) }; 8],
            trace: TraceBuffer::new(),
            is_taken: AtomicBool::new(false),
            next: OnceLock::new(),
        }
    }

    /// The first record that no worker has. Allocates.
    pub(crate) fn take() -> &'static Metrics {
        let mut record = &EXTERNAL;
        loop {
            record = record.next.get_or_init(|| {
                let new = Box::leak(Box::new(Metrics::new()));
                new.trace.reset(is_tracing());
                new
            });
            if !record.is_taken.load(Relaxed) && !record.is_taken.swap(true, SeqCst) {
                return record;
            }
        }
    }

    pub(crate) fn give_back(&self) {
        self.is_taken.store(false, SeqCst);
    }

    /// For the record's worker only, since counts from two threads could be lost.
    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        let number = &self.counters[counter as usize];
        number.store(number.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn count_shared(&self, counter: Counter) {
        self.counters[counter as usize].fetch_add(1, Relaxed);
    }

    #[cold]
    pub(crate) fn record(&self, thread: ThreadId, kind: EventKind, guard: &PreemptionOff) {
        if !self.trace.push(thread, kind, guard) {
            self.count_shared(Counter::DroppedEvents);
        }
    }
}
