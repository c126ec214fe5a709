//! Atomics whose every operation is a scheduling point in an exploration.
//!
//! Anywhere else they are std's atomics, with the same layout and one predictable branch more, so
//! they can be shipped. The methods mean what [`std::sync::atomic`] says.
//!
//! ```
//! use fescue::explore::atomic::{AtomicUsize, Ordering};
//!
//! static HITS: AtomicUsize = AtomicUsize::new(0);
//! assert_eq!(HITS.fetch_add(1, Ordering::Relaxed), 0);
//! ```

#![forbid(unsafe_code)]

use std::fmt;
use std::panic::Location;
use std::sync::atomic as plain;

use crate::task::step::{self, Outcome, StepKind, Value};
use crate::task::wait_reason::Site;

#[doc(no_inline)]
pub use std::sync::atomic::{Ordering, compiler_fence, fence};

/// Runs `operation` as one step, and records for the trace what `peek` shows before and after it.
#[cold]
#[inline(never)]
fn explored<A, R>(
    kind: &'static StepKind,
    atomic: &A,
    site: Site,
    peek: impl Fn(&A) -> Value,
    operation: impl FnOnce() -> R,
) -> R {
    step::step_at(kind, std::ptr::from_ref(atomic).addr(), Some(site));
    let before = peek(atomic);
    let result = operation();
    step::with(|hook| hook.outcome(Outcome::Values(before, peek(atomic))));
    result
}

/// Forwards each method, with the verb that a failure's trace shows for it.
macro_rules! operations {
    ($name:ident: $($verb:literal fn $method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("As [std's `", stringify!($method), "`](std::sync::atomic::", stringify!($name), "::", stringify!($method), ").")]
        #[inline]
        #[track_caller]
        pub fn $method(&self, $($argument: $type),*) -> $result {
            static KIND: StepKind = StepKind::read_only($verb, stringify!($name));
            if step::is_exploring() {
                return explored(&KIND, self, Location::caller(), Self::peek, move || self.0.$method($($argument),*));
            }
            self.0.$method($($argument),*)
        }
    )*};
}

macro_rules! atomic {
    ($name:ident $(<$parameter:ident>)?, $value:ty, $to_value:expr) => {
        #[doc = concat!("[`std::sync::atomic::", stringify!($name), "`], with scheduling points.")]
        #[repr(transparent)]
        pub struct $name$(<$parameter>)?(plain::$name$(<$parameter>)?);

        impl$(<$parameter>)? $name$(<$parameter>)? {
            /// An atomic that holds `value`.
            #[inline]
            pub const fn new(value: $value) -> Self {
                Self(plain::$name::new(value))
            }

            /// The value, which no other thread can reach.
            #[inline]
            pub fn get_mut(&mut self) -> &mut $value {
                self.0.get_mut()
            }

            /// The value, in place of the atomic.
            #[inline]
            pub const fn into_inner(self) -> $value {
                self.0.into_inner()
            }

            /// The address of the value.
            #[inline]
            pub const fn as_ptr(&self) -> *mut $value {
                self.0.as_ptr()
            }

            /// The atomic as std's type, for [`park::wait`](crate::park::wait) and the like. An
            /// exploration does not see what is done through it.
            #[inline]
            pub const fn as_std(&self) -> &plain::$name$(<$parameter>)? {
                &self.0
            }

            fn peek(&self) -> Value {
                $to_value(self.0.load(Ordering::Relaxed))
            }

            operations! { $name:
                "loads" fn load(order: Ordering) -> $value;
                "stores to" fn store(value: $value, order: Ordering) -> ();
                "swaps" fn swap(value: $value, order: Ordering) -> $value;
                "compares and swaps" fn compare_exchange(current: $value, new: $value, success: Ordering, failure: Ordering) -> Result<$value, $value>;
                "compares and swaps" fn compare_exchange_weak(current: $value, new: $value, success: Ordering, failure: Ordering) -> Result<$value, $value>;
            }

            /// Applies `change` in a loop of a load and compare-and-swaps, each a step of its own.
            #[inline]
            #[track_caller]
            pub fn fetch_update(
                &self,
                set_order: Ordering,
                fetch_order: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(fetch_order);
                while let Some(new) = change(seen) {
                    match self.compare_exchange_weak(seen, new, set_order, fetch_order) {
                        Ok(replaced) => return Ok(replaced),
                        Err(other) => seen = other,
                    }
                }
                Err(seen)
            }
        }

        impl$(<$parameter>)? Default for $name$(<$parameter>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl$(<$parameter>)? From<$value> for $name$(<$parameter>)? {
            fn from(value: $value) -> Self {
                Self::new(value)
            }
        }

        impl$(<$parameter>)? fmt::Debug for $name$(<$parameter>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

macro_rules! bitwise {
    ($name:ident, $value:ty) => {
        operations! { $name:
            "ands" fn fetch_and(value: $value, order: Ordering) -> $value;
            "nands" fn fetch_nand(value: $value, order: Ordering) -> $value;
            "ors" fn fetch_or(value: $value, order: Ordering) -> $value;
            "xors" fn fetch_xor(value: $value, order: Ordering) -> $value;
        }
    };
}

macro_rules! integers {
    ($($name:ident $value:ty),*) => {$(
        atomic!($name, $value, |value| Value::Number(value as i128));

        impl $name {
            bitwise!($name, $value);
            operations! { $name:
                "adds to" fn fetch_add(value: $value, order: Ordering) -> $value;
                "subtracts from" fn fetch_sub(value: $value, order: Ordering) -> $value;
                "raises" fn fetch_max(value: $value, order: Ordering) -> $value;
                "lowers" fn fetch_min(value: $value, order: Ordering) -> $value;
            }
        }
    )*};
}

integers!(AtomicU8 u8, AtomicU16 u16, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize);
integers!(AtomicI8 i8, AtomicI16 i16, AtomicI32 i32, AtomicI64 i64, AtomicIsize isize);
atomic!(AtomicPtr<T>, *mut T, |pointer: *mut T| Value::Pointer(pointer.addr()));
atomic!(AtomicBool, bool, Value::Flag);

impl AtomicBool {
    bitwise!(AtomicBool, bool);
    operations! { AtomicBool: "flips" fn fetch_not(order: Ordering) -> bool; }
}
