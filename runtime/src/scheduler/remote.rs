//! The part of a worker that other threads can reach.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, AtomicUsize};

use libc::c_int;

use super::monitor::WorkerSample;
use super::preempt::PreemptState;
use super::queue::Stealer;
use super::run::Run;
use crate::sync::SpinLock;
use crate::sys;
use crate::task::Event;

/// The index of no worker.
pub(super) const NOBODY: usize = usize::MAX;

/// Flags that a worker acts on at its next switch.
pub(super) mod flag {
    /// A slice's worth of time has passed.
    pub(in crate::scheduler) const SLICE: u32 = 1;
    /// The worker has been handed off, and no longer counts as awake.
    pub(in crate::scheduler) const BLOCKED: u32 = 1 << 1;
    /// The worker has just woken, perhaps to replace a blocked one.
    pub(in crate::scheduler) const JUST_AWAKE: u32 = 1 << 2;
    /// The worker should return its free stacks to the pool.
    pub(in crate::scheduler) const FLUSH: u32 = 1 << 3;
}

#[repr(C, align(128))]
pub(super) struct Remote {
    run: AtomicU64,
    flags: AtomicU32,
    pub(super) queue: Stealer,
    pub(super) spawned: WorkerCounter,
    pub(super) finished: WorkerCounter,
    /// Until then, woken threads do not preempt the worker.
    pub(super) protected_until: AtomicU64,
    /// Runs up to this number may be long: the monitor has seen them, or they follow a preemption. A
    /// later one will probably end before a quantum is over.
    pub(super) last_long_run: AtomicU64,
    /// Whether it should wake another worker when it queues a thread, which costs it microseconds.
    /// A helper that got too little from it clears this, and the monitor sets it again.
    wants_help: AtomicBool,
    /// The worker that woke this one or that it last stole from, or [`NOBODY`].
    pub(super) helps: AtomicUsize,
    pub(super) preempt: PreemptState,
    /// What the worker sleeps on, unless it sleeps in the poller.
    pub(super) wake: Event,
    /// Its thread has said that it blocks, and will say when it is back.
    pub(super) is_in_blocking_call: AtomicBool,
    /// Only the monitor uses it.
    pub(super) sample: SpinLock<WorkerSample>,
    os_thread: AtomicI32,
    pub(super) index: usize,
}

/// A count that only the worker raises, which therefore needs no locked instruction.
#[derive(Default)]
pub(super) struct WorkerCounter(AtomicU64);

impl WorkerCounter {
    #[inline]
    pub(super) fn raise(&self) {
        self.0.store(self.0.load(Relaxed) + 1, Release);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

impl Remote {
    pub(super) fn new(index: usize) -> Remote {
        Remote {
            run: AtomicU64::new(Run::FIRST.0),
            flags: AtomicU32::new(0),
            queue: Stealer::new(),
            spawned: WorkerCounter::default(),
            finished: WorkerCounter::default(),
            protected_until: AtomicU64::new(0),
            last_long_run: AtomicU64::new(0),
            wants_help: AtomicBool::new(true),
            helps: AtomicUsize::new(NOBODY),
            preempt: PreemptState::new(),
            wake: Event::new(),
            is_in_blocking_call: AtomicBool::new(false),
            sample: SpinLock::new(WorkerSample::BLANK),
            os_thread: AtomicI32::new(0),
            index,
        }
    }

    /// For the OS thread that becomes this worker.
    pub(super) fn attach(&self) {
        self.os_thread.store(sys::thread_id(), Relaxed);
        // A request may have been lost with the last worker's OS thread.
        self.preempt.reset();
    }

    /// The kernel's id of the worker.
    pub(super) fn os_thread(&self) -> c_int {
        self.os_thread.load(Relaxed)
    }

    #[inline]
    pub(super) fn run(&self) -> Run {
        Run(self.run.load(Relaxed))
    }

    #[inline]
    pub(super) fn set_run(&self, run: Run) {
        self.run.store(run.0, Relaxed);
    }

    #[inline]
    pub(super) fn flags(&self) -> u32 {
        self.flags.load(Relaxed)
    }

    #[inline]
    pub(super) fn wants_help(&self) -> bool {
        self.wants_help.load(Relaxed)
    }

    pub(super) fn set_wants_help(&self, wants_help: bool) {
        if self.wants_help() != wants_help {
            self.wants_help.store(wants_help, Relaxed);
        }
    }

    pub(super) fn set_flag(&self, flag: u32) {
        self.flags.fetch_or(flag, SeqCst);
    }

    pub(super) fn take_flags(&self, mask: u32) -> u32 {
        self.flags.fetch_and(!mask, SeqCst) & mask
    }
}
