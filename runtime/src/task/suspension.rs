//! Keeps a green thread that is not running in its switch, while an inspector reads its stack.
//!
//! The inspector sets the thread's flag and then reads its state. A worker changes that state, and the
//! thread then reads the flag before it leaves the switch. With a fence on each side, one sees the other.
//!
//! A switch cannot afford that fence, so it has one only while there are inspectors. Each counts itself,
//! and then has the kernel make a barrier on all threads. So a thread that has missed the count is
//! seen to be running.

#![forbid(unsafe_code)]

use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence, const_fn, fence, wait_until};

/// How many inspections are under way. Every switch reads it, so it shares its cache line with nothing.
#[repr(align(128))]
pub(crate) struct Inspectors(AtomicUsize);

/// While this lasts, every thread that is continued looks at its [`Suspension`].
pub(crate) struct Inspection<'a>(&'a Inspectors);

impl Inspectors {
    const_fn! {
        pub(crate) fn new() -> Inspectors {
            Inspectors(AtomicUsize::new(0))
        }
    }

    pub(crate) fn begin(&self, barrier_on_all_threads: impl FnOnce()) -> Inspection<'_> {
        self.0.fetch_add(1, Relaxed);
        barrier_on_all_threads();
        Inspection(self)
    }

    /// For a thread that has just been continued: whether it must call [`Suspension::wait`].
    #[inline]
    pub(crate) fn are_present(&self) -> bool {
        compiler_fence(SeqCst);
        self.0.load(Acquire) != 0
    }

    /// In a forked child, where they are gone.
    pub(crate) fn forget_all(&self) {
        self.0.store(0, Relaxed);
    }
}

impl Drop for Inspection<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Release);
    }
}

/// One thread's flag, which is set while an inspector reads its stack.
pub(crate) struct Suspension(AtomicBool);

impl Suspension {
    #[inline]
    pub(crate) fn new() -> Suspension {
        Suspension(AtomicBool::new(false))
    }

    /// Runs `read`. If that finds the thread switched out, it stays in its switch until `read` returns.
    pub(crate) fn during<R>(&self, _: &Inspection<'_>, read: impl FnOnce() -> R) -> R {
        while self.0.compare_exchange(false, true, Acquire, Relaxed).is_err() {
            wait_until(|| !self.0.load(Relaxed));
        }
        fence(SeqCst);
        let result = read();
        self.0.store(false, Release);
        result
    }

    /// For the thread, once its state says that it runs.
    pub(crate) fn wait(&self) {
        fence(SeqCst);
        wait_until(|| !self.0.load(Acquire));
    }
}
