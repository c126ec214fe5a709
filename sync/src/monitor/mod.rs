//! Monitors: data, the lock around it, and named conditions to wait for.
//!
//! One thread at a time is inside a [`Monitor`]. Its [`Discipline`] decides who that is after a
//! signal. Under Hoare's, what the signaller made true is still true when the waiter resumes, so
//! `if` is enough where the others need `while`:
//!
//! ```
//! use fescue::sync::monitor::{Condition, Discipline, Monitor};
//! use fescue::thread;
//!
//! const NOT_EMPTY: Condition = Condition::named("not empty");
//!
//! let jobs = Monitor::new(Discipline::Hoare, Vec::new()).with_invariant(|jobs| jobs.len() <= 1);
//! thread::scope(|s| {
//!     s.spawn(|| {
//!         let mut jobs = jobs.enter();
//!         jobs.push("rake");
//!         jobs.signal(NOT_EMPTY);
//!     });
//!     let mut jobs = jobs.enter();
//!     if jobs.is_empty() {
//!         jobs.wait(NOT_EMPTY);
//!     }
//!     assert_eq!(jobs.pop(), Some("rake"));
//! });
//! ```

mod discipline;
mod guarded;
mod raw;

pub use discipline::{Condition, Discipline};
pub use guarded::{Monitor, MonitorGuard};
