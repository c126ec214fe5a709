//! Everything that the protocols in `raw` take from the machine and the runtime.
//!
//! They reach atomics, time and parking through this module alone, so `tests/loom.rs` can compile
//! the same files against a loom model of it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use fescue_runtime::internal::{self, WaitKind};
pub(crate) use fescue_runtime::internal::{
    Event, WaitList, WaitNode, current_priority, outside_exploration, spin_for, spinning_can_help,
    wait, wait_cancellably, wait_timeout, wake,
};
pub(crate) use fescue_runtime::thread::is_green;
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
pub(crate) use std::time::Instant;

/// Makes a constructor `const`, which loom's atomics cannot be.
macro_rules! const_fn {
    ($(#[$attribute:meta])* $visibility:vis fn $($rest:tt)*) => {
        $(#[$attribute])* $visibility const fn $($rest)*
    };
}
pub(crate) use const_fn;

/// A cell whose accesses loom can see.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// Runs `wait` with a wait reason, so that dumps show a park in it as a wait for the `noun` at
/// `object`.
#[inline]
#[track_caller]
pub(crate) fn waiting<T, R>(noun: &'static str, object: *const T, wait: impl FnOnce() -> R) -> R {
    internal::waiting(&WaitKind::new(noun), object, None, wait)
}

/// A number in `0..bound`, evenly spread, or an exploration's choice.
pub(crate) fn random_below(bound: u32) -> u32 {
    /// The multiplier of Knuth's 64-bit linear congruential generator.
    const MULTIPLIER: u64 = 6_364_136_223_846_793_005;
    /// Gives each thread a sequence of its own: short threads would all draw the same number.
    static SEEDS: AtomicU64 = AtomicU64::new(1);
    thread_local! {
        static STATE: Cell<u64> = const { Cell::new(0) };
    }

    if let Some(choice) = internal::choose(bound) {
        return choice;
    }
    let state = match STATE.get() {
        0 => SEEDS.fetch_add(1, Relaxed),
        state => state,
    };
    let state = state.wrapping_mul(MULTIPLIER).wrapping_add(1);
    STATE.set(state);
    (((state >> 32) * u64::from(bound)) >> 32) as u32
}
