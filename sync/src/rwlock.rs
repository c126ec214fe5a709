//! The reader-writer lock: data and poisoning around the protocol in `raw::rwlock`.
//!
//! A guard exists only while its thread holds the raw lock in the matching mode.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::sync::{LockResult, TryLockError, TryLockResult};
use std::time::Duration;
use std::{fmt, mem};

use fescue_runtime::internal::{Holder, StepKind, step, step_in_drop};

use crate::operation::Operation;
use crate::poison::{Poison, PoisonGuard, format_as_target};
use crate::raw::deadline::Deadline;
use crate::raw::rwlock::{RawRwLock, RwLockPolicy};

static READ: Operation =
    Operation::new("RwLock", ["starts reading", "waits to read", "tries to read"]);
static WRITE: Operation =
    Operation::new("RwLock", ["starts writing", "waits to write", "tries to write"]);
static END_READ: StepKind = StepKind::new("stops reading", "RwLock");
static END_WRITE: StepKind = StepKind::new("stops writing", "RwLock");
static DOWNGRADE: StepKind = StepKind::new("downgrades", "RwLock");

/// A lock that admits many readers or one writer, with the API of [`std::sync::RwLock`].
///
/// By default neither side starves: a waiting writer holds back new readers. So a thread that reads
/// while it is already reading can deadlock. [`with_policy`](Self::with_policy) offers other rules.
///
/// A panic under a write guard poisons the lock, as it does a [`Mutex`](crate::Mutex). A panic
/// under a read guard does not.
///
/// ```
/// use fescue::{sync::RwLock, thread};
///
/// let routes = RwLock::new(vec!["/"]);
/// thread::scope(|s| {
///     s.spawn(|| routes.write().unwrap().push("/about"));
///     for _ in 0..10 {
///         s.spawn(|| assert_eq!(routes.read().unwrap()[0], "/"));
///     }
/// });
/// assert_eq!(routes.read().unwrap().len(), 2);
/// ```
pub struct RwLock<T: ?Sized> {
    raw: RawRwLock,
    writer: Holder,
    poison: Poison,
    data: UnsafeCell<T>,
}

// SAFETY: readers share the data between threads, and a writer can move it to its own.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

impl<T: ?Sized> UnwindSafe for RwLock<T> {}
impl<T: ?Sized> RefUnwindSafe for RwLock<T> {}

impl<T> RwLock<T> {
    /// Makes an unlocked lock that starves neither side.
    pub const fn new(value: T) -> Self {
        Self::with_policy(value, RwLockPolicy::Fair)
    }

    /// Makes an unlocked lock that follows `policy`.
    pub const fn with_policy(value: T, policy: RwLockPolicy) -> Self {
        Self {
            raw: RawRwLock::new(policy),
            writer: Holder::new(),
            poison: Poison::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Returns the data, inside an error if the lock is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.check(self.data.into_inner())
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits for shared access.
    ///
    /// # Panics
    ///
    /// If about a billion read guards exist already, which takes forgetting them.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> LockResult<RwLockReadGuard<'_, T>> {
        self.read_until(Deadline::Never);
        // SAFETY: with no deadline, `read_until` returns only once it has a read lock.
        self.poison.check(unsafe { self.read_guard() })
    }

    /// Takes shared access if that needs no waiting, or returns [`TryLockError::WouldBlock`].
    #[inline]
    #[track_caller]
    pub fn try_read(&self) -> TryLockResult<RwLockReadGuard<'_, T>> {
        self.read_timeout(Duration::ZERO)
    }

    /// Like [`read`](Self::read), but returns [`TryLockError::WouldBlock`] after `timeout`.
    #[inline]
    #[track_caller]
    pub fn read_timeout(&self, timeout: Duration) -> TryLockResult<RwLockReadGuard<'_, T>> {
        if !self.read_until(Deadline::after(timeout)) {
            return Err(TryLockError::WouldBlock);
        }
        // SAFETY: `read_until` has just taken a read lock.
        Ok(self.poison.check(unsafe { self.read_guard() })?)
    }

    /// Waits for exclusive access.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> LockResult<RwLockWriteGuard<'_, T>> {
        self.write_until(Deadline::Never);
        self.poison.check(RwLockWriteGuard { lock: self, poison: PoisonGuard::new() })
    }

    /// Takes exclusive access if that needs no waiting, or returns [`TryLockError::WouldBlock`].
    #[inline]
    #[track_caller]
    pub fn try_write(&self) -> TryLockResult<RwLockWriteGuard<'_, T>> {
        self.write_timeout(Duration::ZERO)
    }

    /// Like [`write`](Self::write), but returns [`TryLockError::WouldBlock`] after `timeout`.
    #[inline]
    #[track_caller]
    pub fn write_timeout(&self, timeout: Duration) -> TryLockResult<RwLockWriteGuard<'_, T>> {
        if !self.write_until(Deadline::after(timeout)) {
            return Err(TryLockError::WouldBlock);
        }
        Ok(self.poison.check(RwLockWriteGuard { lock: self, poison: PoisonGuard::new() })?)
    }

    /// Whether a thread has panicked while writing.
    pub fn is_poisoned(&self) -> bool {
        self.poison.is_set()
    }

    /// Declares the data good again after a panic.
    pub fn clear_poison(&self) {
        self.poison.clear();
    }

    /// Borrows the data without locking, inside an error if the lock is poisoned.
    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        self.poison.check(self.data.get_mut())
    }

    #[inline]
    #[track_caller]
    fn read_until(&self, deadline: Deadline) -> bool {
        let slow = |deadline: &mut Deadline| self.raw.read(deadline);
        READ.perform(&self.raw, Some(&self.writer), deadline, || self.raw.try_read(), slow)
    }

    #[inline]
    #[track_caller]
    fn write_until(&self, deadline: Deadline) -> bool {
        let slow = |deadline: &mut Deadline| !deadline.is_now() && self.raw.write(deadline);
        WRITE.lock(&self.raw, &self.writer, deadline, || self.raw.write(&mut Deadline::Now), slow)
    }

    /// # Safety
    ///
    /// The caller holds a read lock, and leaves it to the guard to release.
    #[inline]
    unsafe fn read_guard(&self) -> RwLockReadGuard<'_, T> {
        // SAFETY: a pointer into `self` is not null.
        RwLockReadGuard { data: unsafe { NonNull::new_unchecked(self.data.get()) }, raw: &self.raw }
    }
}

impl<T: Default> Default for RwLock<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for RwLock<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.poison.debug("RwLock", self.try_read(), f)
    }
}

/// Shared access to the data in an [`RwLock`], until this is dropped.
#[must_use = "the lock is released as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockReadGuard<'a, T: ?Sized + 'a> {
    /// Not a reference, which would claim to be valid until after the drop has let a writer in.
    data: NonNull<T>,
    raw: &'a RawRwLock,
}

// SAFETY: the guard gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for RwLockReadGuard<'_, T> {}

impl<T: ?Sized> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds a read lock, and borrows the lock that the data is in.
        unsafe { self.data.as_ref() }
    }
}

impl<T: ?Sized> Drop for RwLockReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        step_in_drop(&END_READ, self.raw);
        // SAFETY: this guard holds a read lock.
        unsafe { self.raw.unlock_read() }
    }
}

format_as_target!(RwLockReadGuard);

/// Exclusive access to the data in an [`RwLock`], until this is dropped.
#[must_use = "the lock is released as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockWriteGuard<'a, T: ?Sized + 'a> {
    lock: &'a RwLock<T>,
    poison: PoisonGuard,
}

// SAFETY: a shared guard gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for RwLockWriteGuard<'_, T> {}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    /// Turns exclusive access into shared access, letting no writer in between.
    #[track_caller]
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        let lock = guard.lock;
        step(&DOWNGRADE, &lock.raw);
        mem::forget(guard);
        lock.writer.release();
        // SAFETY: the guard held the write lock, and will not release it again.
        unsafe { lock.raw.unlock_write(true) };
        // SAFETY: the downgrade kept a read lock, which no guard owns yet.
        unsafe { lock.read_guard() }
    }
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the write lock.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the write lock, and is borrowed exclusively.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T: ?Sized> Drop for RwLockWriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        step_in_drop(&END_WRITE, &self.lock.raw);
        self.lock.poison.done(&self.poison);
        self.lock.writer.release();
        // SAFETY: this guard holds the write lock.
        unsafe { self.lock.raw.unlock_write(false) }
    }
}

format_as_target!(RwLockWriteGuard);
