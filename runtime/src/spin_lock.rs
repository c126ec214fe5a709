//! The lock around the runtime's own short critical sections.
//!
//! It never parks and is held only with preemption off, so its holder is always on an OS thread
//! that the kernel will run.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::local::NoPreempt;
use crate::sys::{self, Nanos};

/// Covers a critical section that misses the cache a few times.
const SPINS: u32 = 100;
/// Lets a holder run that the kernel has set aside.
const YIELDS: u32 = 100;
/// A yield does nothing for a holder of lower kernel priority, so in the end the waiter sleeps.
const NAP: Nanos = 50_000;

pub(crate) struct SpinLock<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lends the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<T> {}

impl<T> SpinLock<T> {
    pub(crate) const fn new(value: T) -> SpinLock<T> {
        SpinLock { locked: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub(crate) fn lock<'a>(&'a self, _: &'a NoPreempt) -> SpinGuard<'a, T> {
        while self.locked.swap(true, Ordering::Acquire) {
            wait_until(|| !self.locked.load(Ordering::Relaxed));
        }
        SpinGuard(self)
    }

    /// Unlocks, and forgets the value.
    ///
    /// # Safety
    /// No other thread may exist.
    #[cfg(green)]
    pub(crate) unsafe fn reset(&self, value: T) {
        // SAFETY: as the caller promised.
        unsafe { self.value.get().write(value) };
        self.locked.store(false, Ordering::Release);
    }
}

/// Waits, without parking, for something that another OS thread is about to do.
#[cold]
pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    let mut tries: u32 = 0;
    while !done() {
        if tries < SPINS {
            std::hint::spin_loop();
        } else if tries < SPINS + YIELDS {
            sys::yield_processor();
        } else {
            sys::futex_wait(&AtomicU32::new(0), 0, sys::now() + NAP);
        }
        tries = tries.saturating_add(1);
    }
}

pub(crate) struct SpinGuard<'a, T>(&'a SpinLock<T>);

impl<T> Deref for SpinGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for SpinGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for SpinGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.locked.store(false, Ordering::Release);
    }
}

/// Keeps the processor for `time`.
pub fn spin_for(time: std::time::Duration) {
    let end = sys::now() + sys::nanos(time);
    while sys::now() < end {
        std::hint::spin_loop();
    }
}
