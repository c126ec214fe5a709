//! The internal lock, which guards a primitive's own state: a mutex and a value, without poisoning.
//!
//! It parks, since its holder may be preempted. Neither user code nor a step of an exploration
//! runs while it is held.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::mutex::RawMutex;
use crate::shim::{UnsafeCell, const_fn};

/// The lock word comes first, so that it shares a cache line with the start of the value.
#[repr(C)]
pub(crate) struct Lock<T> {
    mutex: RawMutex,
    value: UnsafeCell<T>,
}

// SAFETY: the mutex lets one thread at a time reach the value.
unsafe impl<T: Send> Sync for Lock<T> {}

// No user code runs under the lock, so no user's panic leaves the value half changed.
impl<T> UnwindSafe for Lock<T> {}
impl<T> RefUnwindSafe for Lock<T> {}

impl<T> Lock<T> {
    const_fn! {
        pub(crate) fn new(value: T) -> Self {
            Self { mutex: RawMutex::new(), value: UnsafeCell::new(value) }
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> LockGuard<'_, T> {
        self.mutex.lock_internal();
        LockGuard { lock: self, exclusive: PhantomData }
    }

    /// For `select!`, which holds locks on values of many types at once.
    pub(super) fn mutex(&self) -> &RawMutex {
        &self.mutex
    }

    /// The value, which only the holder of [`Lock::mutex`] may touch.
    #[inline]
    pub(super) fn as_ptr(&self) -> *mut T {
        self.value.with_mut(|value| value)
    }
}

pub(crate) struct LockGuard<'a, T> {
    lock: &'a Lock<T>,
    exclusive: PhantomData<&'a mut T>,
}

impl<T> Deref for LockGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the mutex.
        unsafe { &*self.lock.as_ptr() }
    }
}

impl<T> DerefMut for LockGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the mutex, and is borrowed exclusively.
        unsafe { &mut *self.lock.as_ptr() }
    }
}

impl<T> Drop for LockGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this guard holds the mutex.
        unsafe { self.lock.mutex.unlock() }
    }
}
