//! Locks, channels and collections for green threads and OS threads alike.
//!
//! Every stable name in `std::sync` is here with the same meaning, so a port is a change of
//! import. Whatever waits parks only the calling thread, and also has a form that does not wait
//! and one that gives up after a time. Zero and [`Duration::MAX`](std::time::Duration::MAX) are
//! fine timeouts.
//!
//! | To | Use |
//! |---|---|
//! | guard data | [`Mutex`], [`RwLock`], or [`PriorityMutex`] between threads of unequal priority |
//! | wait for a condition | [`Condvar`], or a [`monitor`] |
//! | ration something, or signal | [`Semaphore`] |
//! | work in phases | [`Barrier`] |
//! | pass messages | [`channel`] and [`select!`], or [`mpsc`] for std's API |
//! | study or compare the classic algorithms | [`locks`] and [`collections`] |

// A module imports only from the rows above its own:
//
//   shim, tuning, poison
//   raw
//   operation, inheritance, timed, wait_queue
//   mutex, rwlock, semaphore, barrier, priority_mutex, channel, futex_lock
//   condvar, mpsc, two_phase_lock
//   monitor
//   locks
//   collections

pub mod channel;
pub mod collections;
pub mod locks;
pub mod monitor;
pub mod mpsc;

mod barrier;
mod condvar;
mod futex_lock;
mod inheritance;
mod mutex;
mod operation;
mod poison;
mod priority_mutex;
mod raw;
mod rwlock;
mod semaphore;
mod shim;
mod timed;
mod tuning;
mod two_phase_lock;
mod wait_queue;

pub use barrier::{Barrier, BarrierWaitResult};
pub use condvar::{Condvar, WaitTimeoutResult};
pub use mutex::{Mutex, MutexGuard};
pub use priority_mutex::{PriorityMutex, PriorityMutexGuard};
pub use raw::rwlock::RwLockPolicy;
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use semaphore::{AcquireError, PostError, Semaphore, SemaphorePermit};

#[allow(deprecated)]
#[doc(no_inline)]
pub use std::sync::ONCE_INIT;
#[doc(no_inline)]
pub use std::sync::{
    Arc, LazyLock, LockResult, Once, OnceLock, OnceState, PoisonError, TryLockError, TryLockResult,
    Weak,
};

/// std's atomics. **An exploration cannot see these**: for that, use `fescue::explore::atomic`.
pub mod atomic {
    #[doc(no_inline)]
    pub use std::sync::atomic::*;
}
