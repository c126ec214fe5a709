//! The mutex with priority inheritance: data and poisoning around the lock in `inheritance`.
//!
//! A guard exists only while its thread holds that lock, and cannot leave the thread, since it is
//! the thread that priority is lent to.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{LockResult, TryLockError, TryLockResult};
use std::time::Duration;

use fescue_runtime::internal::{Holder, StepKind, step_in_drop};

use crate::inheritance::InheritingLock;
use crate::operation::Operation;
use crate::poison::{Poison, PoisonGuard, format_as_target};
use crate::raw::deadline::Deadline;

static LOCK: Operation = Operation::locking("PriorityMutex");
static UNLOCK: StepKind = StepKind::new("unlocks", "PriorityMutex");

/// A mutex whose holder runs at the priority of its most urgent waiter.
///
/// With a plain [`Mutex`](crate::Mutex), an urgent thread that waits for a lowly one also waits for
/// every middling thread that keeps the lowly one off the processor. Here the holder inherits the
/// waiter's priority, passes it on if it waits for another `PriorityMutex`, and loses it on release
/// or when the waiter gives up. A waiter lends the priority that it had when it began to wait, or
/// has inherited since.
///
/// The lock is always handed to the most urgent waiter, and among equals to the first. That makes
/// it slower than a `Mutex` under contention, so keep it for data that priorities share. Poisoning
/// is the same.
///
/// ```
/// use fescue::sync::PriorityMutex;
/// use fescue::thread::{self, Builder, Priority};
///
/// let log = PriorityMutex::new(Vec::new());
/// thread::scope(|s| {
///     for priority in [Priority::Low, Priority::High] {
///         let log = &log;
///         let write = move || log.lock().unwrap().push(priority);
///         Builder::new().priority(priority).spawn_scoped(s, write).unwrap();
///     }
/// });
/// assert_eq!(log.lock().unwrap().len(), 2);
/// ```
pub struct PriorityMutex<T: ?Sized> {
    raw: InheritingLock,
    holder: Holder,
    poison: Poison,
    data: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the data, which amounts to sending it between them.
unsafe impl<T: ?Sized + Send> Sync for PriorityMutex<T> {}

impl<T: ?Sized> UnwindSafe for PriorityMutex<T> {}
impl<T: ?Sized> RefUnwindSafe for PriorityMutex<T> {}

impl<T> PriorityMutex<T> {
    /// Makes an unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            raw: InheritingLock::new(),
            holder: Holder::new(),
            poison: Poison::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Returns the data, inside an error if the mutex is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.check(self.data.into_inner())
    }
}

impl<T: ?Sized> PriorityMutex<T> {
    /// Waits for the lock, lending the holder this thread's priority, and takes it.
    #[track_caller]
    pub fn lock(&self) -> LockResult<PriorityMutexGuard<'_, T>> {
        self.lock_until(Deadline::Never);
        self.poison.check(PriorityMutexGuard { mutex: self, poison: PoisonGuard::new() })
    }

    /// Takes the lock if it is free, and otherwise returns [`TryLockError::WouldBlock`].
    #[track_caller]
    pub fn try_lock(&self) -> TryLockResult<PriorityMutexGuard<'_, T>> {
        self.lock_timeout(Duration::ZERO)
    }

    /// Like [`lock`](Self::lock), but returns [`TryLockError::WouldBlock`] after `timeout`.
    #[track_caller]
    pub fn lock_timeout(&self, timeout: Duration) -> TryLockResult<PriorityMutexGuard<'_, T>> {
        if !self.lock_until(Deadline::after(timeout)) {
            return Err(TryLockError::WouldBlock);
        }
        Ok(self.poison.check(PriorityMutexGuard { mutex: self, poison: PoisonGuard::new() })?)
    }

    /// Whether a thread has panicked while holding the lock.
    pub fn is_poisoned(&self) -> bool {
        self.poison.is_set()
    }

    /// Declares the data good again after a panic.
    pub fn clear_poison(&self) {
        self.poison.clear();
    }

    /// Borrows the data without locking, inside an error if the mutex is poisoned.
    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        self.poison.check(self.data.get_mut())
    }

    #[track_caller]
    fn lock_until(&self, deadline: Deadline) -> bool {
        let slow = |deadline: &mut Deadline| self.raw.lock_contended(deadline);
        LOCK.lock(self, &self.holder, deadline, || self.raw.try_lock(), slow)
    }
}

impl<T: Default> Default for PriorityMutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for PriorityMutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for PriorityMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.poison.debug("PriorityMutex", self.try_lock(), f)
    }
}

/// Access to the data in a [`PriorityMutex`], which stays locked until this is dropped.
#[must_use = "the mutex is unlocked as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct PriorityMutexGuard<'a, T: ?Sized> {
    mutex: &'a PriorityMutex<T>,
    poison: PoisonGuard,
}

// SAFETY: a shared guard gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for PriorityMutexGuard<'_, T> {}

impl<T: ?Sized> Deref for PriorityMutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.mutex.data.get() }
    }
}

impl<T: ?Sized> DerefMut for PriorityMutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.data.get() }
    }
}

impl<T: ?Sized> Drop for PriorityMutexGuard<'_, T> {
    fn drop(&mut self) {
        step_in_drop(&UNLOCK, self.mutex);
        self.mutex.poison.done(&self.poison);
        self.mutex.holder.release();
        // SAFETY: this guard holds the lock, and is not `Send`, so this thread took it.
        unsafe { self.mutex.raw.unlock() };
    }
}

format_as_target!(PriorityMutexGuard);
