//! What the threads of a scope share: how many of them are left, and whether one has panicked.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::park::raw;
use crate::scheduler;
use crate::task::cancel::Cancellation;
use crate::task::wait_reason::{WaitClass, WaitKind, waiting};

/// Counts the threads of a scope that may still touch what they borrow.
#[repr(C)]
pub(crate) struct ScopeData {
    /// First, since a task finds it at the scope's address.
    pub(super) cancellation: Cancellation,
    /// The scope's own closure counts as one, so that it reaches zero only once.
    running: AtomicU32,
    has_panic: AtomicBool,
}

impl ScopeData {
    /// # Safety
    /// Once it has been used, it must stay in place until the caller has called [`ScopeData::leave_and_wait`].
    #[inline]
    pub(super) unsafe fn new() -> ScopeData {
        // SAFETY: `leave_and_wait` has it leave.
        let cancellation = unsafe { Cancellation::of_scope() };
        ScopeData { cancellation, running: AtomicU32::new(1), has_panic: AtomicBool::new(false) }
    }

    #[inline]
    pub(super) fn enter(&self) {
        // Each thread has a stack, so the address space gives out long before this count does.
        self.running.fetch_add(1, Ordering::Relaxed);
    }

    /// # Safety
    /// The caller must be counted in `scope_data`, which may be freed as soon as it no longer is.
    #[inline]
    pub(super) unsafe fn leave(scope_data: NonNull<ScopeData>) {
        // SAFETY: our own count keeps it alive until the subtraction, and a wake does not read.
        unsafe {
            let running = &raw const (*scope_data.as_ptr()).running;
            if (*running).fetch_sub(1, Ordering::Release) == 1 {
                raw::wake(running, 1);
            }
        }
    }

    pub(super) fn note_panic(&self) {
        self.has_panic.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn has_panic(&self) -> bool {
        self.has_panic.load(Ordering::Relaxed)
    }

    /// For the scope's own closure, once it has returned.
    #[track_caller]
    pub(super) fn leave_and_wait(&self) {
        static SCOPE: WaitKind = WaitKind { noun: "scope", class: WaitClass::Scope };
        self.running.fetch_sub(1, Ordering::Release);
        scheduler::run_next_of_scope(std::ptr::from_ref(self).addr());
        while let running @ 1.. = self.running.load(Ordering::Acquire) {
            waiting(&SCOPE, self, None, || raw::wait(&self.running, running));
        }
        // SAFETY: this thread opened the scope, whose threads have all left.
        unsafe { self.cancellation.leave() };
    }
}
