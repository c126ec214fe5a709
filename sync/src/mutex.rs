//! The everyday mutex: data and poisoning around the protocol in `raw::mutex`.
//!
//! A guard exists only while its thread holds the raw lock, and the data is reached only through a
//! guard or an exclusive borrow.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{LockResult, TryLockError, TryLockResult};
use std::time::Duration;

use fescue_runtime::internal::{Holder, StepKind, WaitKind, step, step_in_drop, waiting};

use crate::operation::Operation;
use crate::poison::{Poison, PoisonGuard, format_as_target};
use crate::raw::condvar::RawCondvar;
use crate::raw::deadline::Deadline;
use crate::raw::mutex::RawMutex;

static LOCK: Operation = Operation::locking("Mutex");
static UNLOCK: StepKind = StepKind::new("unlocks", "Mutex");
static WAIT: StepKind = StepKind::new("waits on", "Condvar").or("waits on");
static NOTIFICATION: WaitKind = WaitKind::spurious("Condvar");

/// A lock that gives one thread at a time the data inside it, with the API of
/// [`std::sync::Mutex`].
///
/// Taking a free lock is one atomic instruction, and so is releasing one that nobody waits for. A
/// thread that finds it held spins briefly if that can help, and then parks. Waiters are woken
/// most urgent first. A running thread may overtake them, which keeps a busy lock fast; but a
/// waiter that has been overtaken for a millisecond is handed the lock directly.
///
/// ```
/// use fescue::{sync::Mutex, thread};
///
/// let total = Mutex::new(0);
/// thread::scope(|s| {
///     for i in 1..=100 {
///         let total = &total;
///         s.spawn(move || *total.lock().unwrap() += i);
///     }
/// });
/// assert_eq!(total.into_inner().unwrap(), 5050);
/// ```
///
/// # Poisoning
///
/// A panic that begins while the lock is held releases it and marks it as poisoned. Later calls
/// still take the lock, but return the guard inside an error, until
/// [`clear_poison`](Self::clear_poison).
pub struct Mutex<T: ?Sized> {
    raw: RawMutex,
    holder: Holder,
    poison: Poison,
    data: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the data, which amounts to sending it between them.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T: ?Sized> UnwindSafe for Mutex<T> {}
impl<T: ?Sized> RefUnwindSafe for Mutex<T> {}

impl<T> Mutex<T> {
    /// Makes an unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            raw: RawMutex::new(),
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

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock and takes it. A thread that holds it already waits for ever.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        self.lock_until(Deadline::Never);
        self.poison.check(MutexGuard { mutex: self, poison: PoisonGuard::new() })
    }

    /// Takes the lock if it is free, and otherwise returns [`TryLockError::WouldBlock`].
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        self.lock_timeout(Duration::ZERO)
    }

    /// Like [`lock`](Self::lock), but returns [`TryLockError::WouldBlock`] after `timeout`.
    #[inline]
    #[track_caller]
    pub fn lock_timeout(&self, timeout: Duration) -> TryLockResult<MutexGuard<'_, T>> {
        if !self.lock_until(Deadline::after(timeout)) {
            return Err(TryLockError::WouldBlock);
        }
        Ok(self.poison.check(MutexGuard { mutex: self, poison: PoisonGuard::new() })?)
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

    #[inline]
    #[track_caller]
    fn lock_until(&self, deadline: Deadline) -> bool {
        let slow = |deadline: &mut Deadline| self.raw.lock_contended(deadline);
        LOCK.lock(self, &self.holder, deadline, || self.raw.try_lock(), slow)
    }

    /// Takes the lock back after a wait, whose end was already a step of any exploration.
    #[inline]
    #[track_caller]
    fn relock(&self) {
        if !self.raw.try_lock() {
            let slow = |deadline: &mut Deadline| self.raw.lock_contended(deadline);
            LOCK.wait(self, Some(&self.holder), Deadline::Never, slow);
        }
        self.holder.claim();
    }

    /// # Safety
    ///
    /// The caller holds the lock.
    #[inline]
    unsafe fn unlock(&self) {
        self.holder.release();
        // SAFETY: the caller holds this mutex, which is to hold `raw`.
        unsafe { self.raw.unlock() }
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.poison.debug("Mutex", self.try_lock(), f)
    }
}

/// Access to the data in a [`Mutex`], which stays locked until this is dropped.
#[must_use = "the mutex is unlocked as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct MutexGuard<'a, T: ?Sized + 'a> {
    mutex: &'a Mutex<T>,
    poison: PoisonGuard,
}

// SAFETY: a shared guard gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for MutexGuard<'_, T> {}

impl<T: ?Sized> MutexGuard<'_, T> {
    /// Lets go of the lock while waiting on `condvar`. False means that time ran out.
    #[inline]
    #[track_caller]
    pub(crate) fn wait(guard: &mut Self, condvar: &RawCondvar, deadline: &mut Deadline) -> bool {
        /// Takes the lock back even if the wait unwinds, since the guard will release it.
        struct Relock<'a, T: ?Sized>(&'a Mutex<T>);

        impl<T: ?Sized> Drop for Relock<'_, T> {
            fn drop(&mut self) {
                self.0.relock();
            }
        }

        step(&WAIT, condvar);
        let mutex = guard.mutex;
        let on_unwind = Relock(mutex);
        // SAFETY: this guard holds the lock, and stays borrowed until it holds it again.
        let unlock = || unsafe { mutex.unlock() };
        let in_time = waiting(&NOTIFICATION, condvar, None, || condvar.wait(deadline, unlock));
        // Relock here, since `#[track_caller]` does not reach a destructor.
        std::mem::forget(on_unwind);
        mutex.relock();
        in_time
    }

    #[inline]
    pub(crate) fn is_poisoned(guard: &Self) -> bool {
        guard.mutex.is_poisoned()
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.mutex.data.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.data.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        step_in_drop(&UNLOCK, self.mutex);
        self.mutex.poison.done(&self.poison);
        // SAFETY: this guard holds the lock.
        unsafe { self.mutex.unlock() }
    }
}

format_as_target!(MutexGuard);
