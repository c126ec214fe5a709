//! Handles for the locks that need a fixed set of numbered contenders.
//!
//! Each number has one handle, and locking borrows it mutably, so no two threads share a number.

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use crate::raw::deadline::Deadline;

/// The entry and exit sections of a lock for numbered contenders.
///
/// # Safety
///
/// Provided that no number is used by two threads at once, and that only a holder calls `leave`, an
/// `enter` that returns true must exclude every other number until its `leave`, and must see what
/// earlier holders wrote.
pub(super) unsafe trait Protocol: Send + Sync {
    fn enter(&self, me: usize, deadline: Deadline) -> bool;
    fn leave(&self, me: usize);
}

struct Shared<T> {
    protocol: Box<dyn Protocol>,
    data: UnsafeCell<T>,
}

// SAFETY: the protocol lets one thread at a time reach `data`, which amounts to sending it.
unsafe impl<T: Send> Sync for Shared<T> {}

/// One thread's handle to a lock made by [`peterson`](super::peterson()) or
/// [`bounded_waiting`](super::bounded_waiting()).
pub struct Contender<T> {
    shared: Arc<Shared<T>>,
    number: usize,
}

impl<T> Contender<T> {
    /// Makes a lock, and the handles numbered `0..count`.
    pub(super) fn all(protocol: Box<dyn Protocol>, count: usize, value: T) -> Vec<Self> {
        let shared = Arc::new(Shared { protocol, data: UnsafeCell::new(value) });
        (0..count).map(|number| Self { shared: Arc::clone(&shared), number }).collect()
    }

    /// This contender's number, counted from zero.
    pub fn number(&self) -> usize {
        self.number
    }

    /// Spins until this contender holds the lock.
    pub fn lock(&mut self) -> ContenderGuard<'_, T> {
        self.acquire(Deadline::Never).expect("a wait without a deadline ends only in the lock")
    }

    /// Takes the lock unless another contender holds it or is taking it.
    pub fn try_lock(&mut self) -> Option<ContenderGuard<'_, T>> {
        self.acquire(Deadline::Now)
    }

    /// Spins for the lock for at most `timeout`.
    pub fn try_lock_for(&mut self, timeout: Duration) -> Option<ContenderGuard<'_, T>> {
        self.acquire(Deadline::from_now(timeout))
    }

    fn acquire(&mut self, deadline: Deadline) -> Option<ContenderGuard<'_, T>> {
        let entered = self.shared.protocol.enter(self.number, deadline);
        entered.then(|| ContenderGuard { holder: self, lends: PhantomData })
    }
}

impl<T> fmt::Debug for Contender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Contender").field("number", &self.number).finish_non_exhaustive()
    }
}

/// Access to the data behind a [`Contender`]'s lock. Dropping it unlocks.
#[must_use = "the lock is released as soon as the guard is dropped"]
pub struct ContenderGuard<'a, T> {
    holder: &'a mut Contender<T>,
    // Sharing the guard shares the data, so it may be `Sync` only if `T` is.
    lends: PhantomData<&'a mut T>,
}

impl<T> Deref for ContenderGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the protocol excludes other numbers, and this guard has our number's only handle.
        unsafe { &*self.holder.shared.data.get() }
    }
}

impl<T> DerefMut for ContenderGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the guard is borrowed exclusively.
        unsafe { &mut *self.holder.shared.data.get() }
    }
}

impl<T> Drop for ContenderGuard<'_, T> {
    fn drop(&mut self) {
        self.holder.shared.protocol.leave(self.holder.number);
    }
}

impl<T: fmt::Debug> fmt::Debug for ContenderGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
