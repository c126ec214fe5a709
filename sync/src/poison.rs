//! Poisoning: a lock remembers that a panic began while it was held for writing.
//!
//! The lock itself orders accesses to the flag, so they are relaxed.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};
use std::thread::panicking;

pub(crate) struct Poison(AtomicBool);

/// Whether a thread was already unwinding when it took a lock. That is a fact about one thread,
/// so a guard that contains it is not `Send`.
pub(crate) struct PoisonGuard {
    unwinding: bool,
    not_send: PhantomData<*const ()>,
}

impl PoisonGuard {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { unwinding: panicking(), not_send: PhantomData }
    }
}

impl Poison {
    pub(crate) const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub(crate) fn clear(&self) {
        self.0.store(false, Relaxed);
    }

    /// Called just before the lock is released.
    #[inline]
    pub(crate) fn done(&self, guard: &PoisonGuard) {
        if !guard.unwinding && panicking() {
            self.0.store(true, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn check<T>(&self, value: T) -> LockResult<T> {
        if self.is_set() { Err(PoisonError::new(value)) } else { Ok(value) }
    }

    /// Formats a lock from the result of trying to take it.
    pub(crate) fn debug<T: fmt::Debug>(
        &self,
        name: &str,
        attempt: TryLockResult<T>,
        f: &mut fmt::Formatter<'_>,
    ) -> fmt::Result {
        let mut fields = f.debug_struct(name);
        match &attempt {
            Ok(guard) => fields.field("data", guard),
            Err(TryLockError::Poisoned(error)) => fields.field("data", error.get_ref()),
            Err(TryLockError::WouldBlock) => fields.field("data", &format_args!("<locked>")),
        };
        fields.field("poisoned", &self.is_set()).finish_non_exhaustive()
    }
}

/// Implements `Debug` and `Display` for a guard as those of the value that it guards.
macro_rules! format_as_target {
    ($guard:ident) => {
        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: ?Sized + std::fmt::Display> std::fmt::Display for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}
pub(crate) use format_as_target;
