//! Tests concurrent code under many schedules, and replays the one that fails.
//!
//! [`check`] runs a closure again and again, one thread at a time, and decides at each operation of
//! `fescue::thread`, `fescue::sync`, `fescue::park` and [`atomic`] who goes next. It finds failed
//! assertions, deadlocks and endless spinning, on the very types that you ship.
//!
//! ```
//! use fescue::explore::atomic::{AtomicU32, Ordering::SeqCst};
//! use fescue::{explore::Explorer, thread};
//! # if std::env::var("FESCUE_BACKEND").is_ok_and(|name| name == "os") { return }
//! # assert!(fescue::backend().unwrap().is_green());
//!
//! fn lost_update() {
//!     let counter = AtomicU32::new(0);
//!     let increment = || counter.store(counter.load(SeqCst) + 1, SeqCst);
//!     thread::scope(|s| {
//!         s.spawn(increment);
//!         increment();
//!     });
//!     assert_eq!(counter.load(SeqCst), 2);
//! }
//!
//! let failure = Explorer::new().run(lost_update).unwrap_err();
//! println!("{failure}");
//! assert!(fescue::explore::replay(failure.replay_string(), lost_update).is_ok());
//! ```
//!
//! **Only those operations are visible.** `fescue::sync::atomic` is std's module, and is not. Nor is taking a
//! free lock of std's or of another crate's. A [`Report`] claims nothing about races on those.
//!
//! # The model
//!
//! - Memory is sequentially consistent, whatever ordering is asked for. To test code that relies on
//!   weaker orderings, use the loom crate.
//! - Time is virtual, for `Instant` and `SystemTime` too. An operation takes a microsecond, and when
//!   every thread waits, the clock jumps to the next deadline. It also speeds up while threads
//!   only repeat themselves.
//! - A `Condvar`, `thread::park` and `park::wait` without a timeout may wake spuriously, once in a
//!   schedule.
//! - A thread that repeats itself waits until every other has had a step, so spin loops end. Each
//!   such loop is also tried without that, in case it ends by itself.
//! - Priorities and `without_preemption` have no effect.
//!
//! # What the closure must do
//!
//! - Behave the same under the same schedule: make its state afresh, and use no outside randomness,
//!   OS threads, I/O between its threads, or `Runtime` of its own.
//! - Let all its threads end. A thread that ends in a panic, other than by `thread::exit`, is a
//!   failure even if it is joined.
//!
//! The threads of a failed schedule are left as they are, with all that they own.

// Without green threads nothing can be explored, but the API is there.
#![cfg_attr(not(green), allow(dead_code))]

pub mod atomic;

mod execution;
mod explorer;
mod failure;
mod observations;
#[cfg(green)]
mod panic_hook;
mod polled_event;
#[cfg(green)]
mod progress;
mod report;
#[cfg(green)]
mod runner;
mod runtimes;
mod schedule;
mod search;
mod shrink;
mod spin_detector;
mod strategy;
mod trace;
mod trace_formatter;

pub use explorer::{Explorer, check, replay};
pub use failure::{Failure, FailureKind};
pub use report::Report;
pub use schedule::ReplayError;
pub use strategy::{Coverage, Exhaustive, Move, MoveKind, Pct, Random, Strategy};
