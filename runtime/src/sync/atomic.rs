//! The atomics and the lock of the files that loom checks.
//!
//! `tests/loom` compiles those very files against a twin of this module. loom treats a `SeqCst`
//! load or store as if it were weaker, so they use fences wherever a store must precede a load.

pub(crate) use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, Ordering};
#[cfg(green)]
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, compiler_fence, fence};

#[cfg(green)]
pub(crate) use super::spin::wait_until;
pub(crate) use super::{PreemptionOff, SpinLock};

/// Makes a constructor `const`, which it cannot be with loom's atomics.
macro_rules! const_fn {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        $(#[$attribute])* $visibility const fn $($rest)*
    };
}
pub(crate) use const_fn;
