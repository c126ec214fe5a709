//! The one door through which the lock-free parts get their atomics and their lock.
//!
//! The model tests compile those parts against a twin of this module that is backed by loom.

#[cfg(green)]
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64, AtomicUsize, fence};
pub(crate) use std::sync::atomic::{AtomicU32, Ordering};

#[cfg(green)]
pub(crate) use crate::{local::NoPreempt, spin_lock::SpinLock};
