//! Where a worker counts what it does and, while a trace is on, notes each event.
//!
//! The scheduler may not allocate or call a subscriber, so a lane is a bounded buffer that somebody
//! else empties. Lanes belong to the process and pass from worker to worker; the first is for all
//! threads that are no workers.

// Without green threads nothing is ever noted.
#![cfg_attr(not(green), allow(dead_code))]

use std::sync::OnceLock;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use crate::identity::ThreadId;
use crate::local::NoPreempt;
use crate::spin_lock::SpinLock;
use crate::sys::{self, Nanos};

/// What a worker that does nothing but switch notes between two collections, or nearly.
const CAPACITY: usize = 1 << 17;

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
pub(crate) struct Note {
    pub(crate) at: Nanos,
    pub(crate) thread: ThreadId,
    pub(crate) kind: EventKind,
}

#[derive(Clone, Copy)]
pub(crate) enum Count {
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
pub(crate) struct Lane {
    counts: [AtomicU64; 8],
    /// Never grows: a note that does not fit is dropped.
    notes: SpinLock<Vec<Note>>,
    is_taken: AtomicBool,
    /// A chain and no lock: a new spare needs a lane, and must not wait for a preempted reader.
    next: OnceLock<&'static Lane>,
}

pub(crate) static OUTSIDE: Lane = Lane::new();

static IS_TRACING: AtomicBool = AtomicBool::new(false);

#[inline]
pub(crate) fn is_tracing() -> bool {
    IS_TRACING.load(Relaxed)
}

/// Each lane with the number of its worker.
pub(crate) fn all() -> impl Iterator<Item = (Option<usize>, &'static Lane)> {
    let numbers = [None].into_iter().chain((0..).map(Some));
    numbers.zip(std::iter::successors(Some(&OUTSIDE), |lane| lane.next.get().copied()))
}

pub(crate) fn total(count: Count) -> u64 {
    all().map(|(_, lane)| lane.counts[count as usize].load(Relaxed)).sum()
}

/// Gives every lane a buffer, or takes it away. A lane that is missed gets one when it is collected.
pub(crate) fn set_tracing(on: bool) {
    for (_, lane) in all() {
        lane.swap_notes(Vec::with_capacity(if on { CAPACITY } else { 0 }));
    }
    IS_TRACING.store(on, Relaxed);
}

impl Lane {
    const fn new() -> Lane {
        Lane {
            counts: [const { AtomicU64::new(0) }; 8],
            notes: SpinLock::new(Vec::new()),
            is_taken: AtomicBool::new(false),
            next: OnceLock::new(),
        }
    }

    /// The first lane that no worker has. Allocates.
    pub(crate) fn take() -> &'static Lane {
        let mut lane = &OUTSIDE;
        loop {
            lane = lane.next.get_or_init(|| {
                let new = Box::leak(Box::new(Lane::new()));
                new.swap_notes(Vec::with_capacity(if is_tracing() { CAPACITY } else { 0 }));
                new
            });
            if !lane.is_taken.swap(true, SeqCst) {
                return lane;
            }
        }
    }

    pub(crate) fn give_back(&self) {
        self.is_taken.store(false, SeqCst);
    }

    /// For the lane's worker only.
    #[inline]
    pub(crate) fn count(&self, count: Count) {
        let number = &self.counts[count as usize];
        number.store(number.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn count_shared(&self, count: Count) {
        self.counts[count as usize].fetch_add(1, Relaxed);
    }

    #[cold]
    pub(crate) fn note(&self, thread: ThreadId, kind: EventKind, guard: &NoPreempt) {
        let notes: &mut Vec<Note> = &mut self.notes.lock(guard);
        if notes.len() < notes.capacity() {
            notes.push(Note { at: sys::now(), thread, kind });
        } else {
            self.count_shared(Count::DroppedEvents);
        }
    }

    fn swap_notes(&self, new: Vec<Note>) -> Vec<Note> {
        std::mem::replace(&mut self.notes.lock(&NoPreempt::new()), new)
    }

    /// Takes the notes out, in exchange for the empty `spare`.
    pub(crate) fn collect(&self, mut spare: Vec<Note>) -> Vec<Note> {
        spare.reserve_exact(CAPACITY);
        self.swap_notes(spare)
    }
}
