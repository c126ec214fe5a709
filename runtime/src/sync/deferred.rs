//! Calls that a signal handler could not make, kept until somebody outside a handler makes them.
//!
//! Adding one takes no lock and allocates nothing. A call that is added again before it has run
//! runs only once, and sees all that was done before either addition.

use std::ptr::{self, NonNull};

use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, const_fn};

/// A call, embedded in whatever it is about. The function gets the pointer that was pushed.
pub(crate) struct DeferredCall {
    function: unsafe fn(NonNull<DeferredCall>),
    is_queued: AtomicBool,
    next: AtomicPtr<DeferredCall>,
}

impl DeferredCall {
    const_fn! {
        pub(crate) fn new(function: unsafe fn(NonNull<DeferredCall>)) -> DeferredCall {
            DeferredCall { function, is_queued: AtomicBool::new(false), next: AtomicPtr::new(ptr::null_mut()) }
        }
    }

    /// For a call whose list has been cleared.
    #[cfg(green)]
    pub(crate) fn reset(&self) {
        self.is_queued.store(false, Relaxed);
    }
}

/// The newest call, and behind it the others.
pub(crate) struct DeferredList(AtomicPtr<DeferredCall>);

impl DeferredList {
    const_fn! {
        pub(crate) fn new() -> DeferredList {
            DeferredList(AtomicPtr::new(ptr::null_mut()))
        }
    }

    /// # Safety
    /// `call` must stay alive and in place until its function runs, and it must be sound to call
    /// that with this pointer on any thread.
    pub(crate) unsafe fn push(&self, call: NonNull<DeferredCall>) {
        // SAFETY: it is alive at least until it has been linked below.
        let entry = || unsafe { call.as_ref() };
        if !entry().is_queued.swap(true, AcqRel) {
            let _ = self.0.fetch_update(Release, Relaxed, |older| {
                entry().next.store(older, Relaxed);
                Some(call.as_ptr())
            });
        }
    }

    /// Makes every call that has been added so far.
    pub(crate) fn run(&self) {
        let mut newest = self.0.swap(ptr::null_mut(), Acquire);
        while let Some(call) = NonNull::new(newest) {
            // SAFETY: the swap made the chain ours. By the promise to `push`, each call is alive
            // until its function runs, and that is sound to run here.
            unsafe {
                let function = call.as_ref().function;
                newest = call.as_ref().next.load(Relaxed);
                call.as_ref().is_queued.swap(false, AcqRel);
                function(call);
            }
        }
    }

    /// Drops the calls without making them.
    #[cfg(green)]
    pub(crate) fn clear(&self) {
        self.0.store(ptr::null_mut(), Relaxed);
    }
}
