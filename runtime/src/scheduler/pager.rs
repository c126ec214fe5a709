//! How others reach the monitor. Everything here is safe in a signal handler.

use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

use super::with_worker;
use super::worker::Worker;
use crate::bell::Bell;
use crate::control::{Batch, Runnable};
use crate::sys::{AT_ONCE, NEVER, Nanos};
use crate::task::Task;

#[repr(align(128))]
pub(super) struct Pager {
    /// When the monitor will next look by itself.
    wake_at: AtomicU64,
    /// Whether it has stopped its regular looks. It may still wake for a timer.
    is_dormant: AtomicBool,
    bell: Bell,
    /// Threads woken by a signal handler, chained through their `place`.
    threads: AtomicPtr<Task>,
    /// A `fn()` left by a signal handler.
    errand: AtomicPtr<()>,
}

impl Pager {
    pub(super) fn new() -> Pager {
        Pager {
            wake_at: AtomicU64::new(AT_ONCE),
            is_dormant: AtomicBool::new(false),
            bell: Bell::new(),
            threads: AtomicPtr::new(ptr::null_mut()),
            errand: AtomicPtr::new(ptr::null_mut()),
        }
    }

    pub(super) fn ring(&self) {
        self.bell.ring();
    }

    /// Has the monitor look no later than `deadline`.
    #[inline]
    pub(super) fn call_by(&self, deadline: Nanos) {
        if deadline < self.wake_at.load(SeqCst) {
            self.wake_at.store(AT_ONCE, Relaxed);
            self.ring();
        }
    }

    /// Has the monitor take up its regular looks again: a worker has become awake.
    pub(super) fn rouse(&self) {
        if self.is_dormant.load(SeqCst) {
            self.ring();
        }
    }

    /// For the monitor: sleeps until `deadline`. Since a call may have come before that was known,
    /// `reconsider` can bring the deadline forward once it is.
    pub(super) fn wait(&self, deadline: Nanos, reconsider: impl FnOnce() -> Nanos) {
        self.is_dormant.store(deadline == NEVER, SeqCst);
        self.wake_at.store(deadline, SeqCst);
        let sooner = reconsider();
        self.wake_at.fetch_min(sooner, SeqCst);
        self.bell.wait(deadline.min(sooner));
    }

    pub(super) fn leave_thread(&self, thread: Runnable) {
        let task = thread.into_raw();
        let _ = self.threads.fetch_update(Release, Relaxed, |older| {
            // SAFETY: the thread is ours until the update succeeds.
            unsafe { task.as_ref() }.green.place.set(older as usize);
            Some(task.as_ptr())
        });
        self.ring();
    }

    pub(super) fn collect_threads(&self) -> Batch {
        let mut all = Batch::new();
        let mut newest = self.threads.swap(ptr::null_mut(), Acquire);
        while let Some(task) = NonNull::new(newest) {
            // SAFETY: `leave_thread` gave up its `Runnable`, and the swap made the chain ours.
            let thread = unsafe { Runnable::from_raw(task) };
            newest = thread.green.place.get() as *mut Task;
            all.push(thread);
        }
        all
    }

    pub(super) fn run_errand(&self) {
        let errand = self.errand.swap(ptr::null_mut(), AcqRel);
        if !errand.is_null() {
            // SAFETY: only `leave_to_monitor` stores anything but null, and it stores a `fn()`.
            unsafe { std::mem::transmute::<*mut (), fn()>(errand)() }
        }
    }
}

/// Has the monitor of the caller's worker run `errand`, which must be the same function every
/// time. False if the caller is not on a worker.
pub(crate) fn leave_to_monitor(errand: fn()) -> bool {
    let leave = |worker: &Worker| {
        worker.scheduler.pager.errand.swap(errand as *mut (), AcqRel);
        worker.scheduler.pager.ring();
    };
    with_worker(leave).is_some()
}
