//! The lock around the runtime's own short critical sections.
//!
//! It never parks and is held only with preemption off, so its holder is always on an OS thread
//! that the kernel will run.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};

use super::spin::wait_until;

/// Evidence that the calling thread cannot be preempted, which functions that need that demand.
pub(crate) struct PreemptionOff(PhantomData<*const ()>);

impl PreemptionOff {
    /// # Safety
    /// Preemption must be off whenever the value is borrowed: references to the worker rely on that.
    pub(crate) const unsafe fn asserted() -> PreemptionOff {
        PreemptionOff(PhantomData)
    }
}

pub(crate) struct SpinLock<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lends the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<T> {}

impl<T> SpinLock<T> {
    /// Its offset, for a debugger.
    #[cfg(green)]
    pub(crate) const VALUE: usize = std::mem::offset_of!(SpinLock<T>, value);

    pub(crate) const fn new(value: T) -> SpinLock<T> {
        SpinLock { locked: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub(crate) fn lock<'a>(&'a self, _: &'a PreemptionOff) -> SpinGuard<'a, T> {
        while self.locked.swap(true, Ordering::Acquire) {
            wait_until(|| !self.locked.load(Ordering::Relaxed));
        }
        SpinGuard(self)
    }

    /// Unlocks, and forgets the value.
    ///
    /// # Safety
    /// No other thread of this process may be using it.
    pub(crate) unsafe fn reset(&self, value: T) {
        // SAFETY: as the caller vouches, nobody is using the value.
        unsafe { self.value.get().write(value) };
        self.locked.store(false, Ordering::Release);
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
