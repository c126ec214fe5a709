//! The classic lock algorithms, one a file, written to be read and compared.
//!
//! For everyday use take [`sync::Mutex`](crate::Mutex). The locks here hold no data: wrap one in
//! this module's [`Mutex`] to get data and a guard. A panic releases the lock and poisons nothing.
//!
//! ```
//! use fescue::sync::locks::{Mutex, TicketLock};
//! use fescue::thread;
//! use std::time::Duration;
//!
//! let total: Mutex<TicketLock, u32> = Mutex::new(0);
//! thread::scope(|s| {
//!     s.spawn(|| *total.lock() += 1);
//!     s.spawn(|| *total.lock() += 2);
//! });
//! assert_eq!(*total.try_lock_for(Duration::from_secs(1)).unwrap(), 3);
//! ```
//!
//! | A waiter | Locks |
//! |---|---|
//! | spins | [`TestAndSetLock`], [`BackoffLock`], [`CompareAndSwapLock`], [`LoadLinkedLock`], [`TicketLock`], [`bounded_waiting()`], [`peterson()`] |
//! | yields | [`YieldLock`] |
//! | sleeps | [`QueueLock`], [`FutexLock`], [`DecrementLock`], [`TwoPhaseLock`], [`UniprocessorLock`] |
//!
//! A waiter that spins keeps its worker until its slice ends. On one worker with preemption turned
//! off, it therefore waits for ever.
//!
//! The constructions build one primitive from another: [`BinarySemaphore`],
//! [`SemaphoreFromBinary`], [`SemaphoreFromCondvar`], [`CondvarFromSemaphores`],
//! [`RwLockFromSemaphores`] and [`RwLockFromMonitor`].

mod backoff;
mod binary_semaphore;
mod bounded_waiting;
mod compare_and_swap;
mod condvar_from_semaphores;
mod contender;
mod decrement;
mod load_linked;
mod peterson;
mod queue;
mod rwlock_from_monitor;
mod rwlock_from_semaphores;
mod semaphore_from_binary;
mod semaphore_from_condvar;
mod test_and_set;
mod ticket;
mod uniprocessor;
mod yielding;

#[doc(no_inline)]
pub use lock_api::{self, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

// These two are in `../futex_lock.rs` and `../two_phase_lock.rs`, because `monitor` is built on
// them, and `RwLockFromMonitor` is built on `monitor`.
pub use crate::futex_lock::FutexLock;
pub use crate::two_phase_lock::TwoPhaseLock;

pub use backoff::BackoffLock;
pub use binary_semaphore::BinarySemaphore;
pub use bounded_waiting::bounded_waiting;
pub use compare_and_swap::CompareAndSwapLock;
pub use condvar_from_semaphores::CondvarFromSemaphores;
pub use contender::{Contender, ContenderGuard};
pub use decrement::DecrementLock;
pub use load_linked::LoadLinkedLock;
pub use peterson::peterson;
pub use queue::QueueLock;
pub use rwlock_from_monitor::RwLockFromMonitor;
pub use rwlock_from_semaphores::RwLockFromSemaphores;
pub use semaphore_from_binary::SemaphoreFromBinary;
pub use semaphore_from_condvar::SemaphoreFromCondvar;
pub use test_and_set::TestAndSetLock;
pub use ticket::TicketLock;
pub use uniprocessor::UniprocessorLock;
pub use yielding::YieldLock;
