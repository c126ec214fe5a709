//! Shows what threads are doing: dumps, deadlock reports, counters and timelines.
//!
//! ```
//! use fescue::{inspect, thread};
//!
//! let sleeper = thread::Builder::new().name("sleeper".into()).spawn(thread::park)?;
//! println!("{}", inspect::dump());
//! println!("{:?}", inspect::counters());
//! sleeper.thread().unpark();
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Deadlock reports need no call: they are on unless `FESCUE_ON_DEADLOCK` is `off`. On the
//! OS-thread back end there is no scheduler, so the counters and recordings are empty, and a dump
//! has only the threads that wait.

#![forbid(unsafe_code)]

#[cfg(green)]
mod backtrace;
mod chrome;
mod collector;
mod counters;
mod deadlock;
mod dump;
#[cfg(green)]
mod dump_signal;
#[cfg_attr(not(green), allow(dead_code))]
mod foreign_wait;
mod recording;
mod snapshots;
mod thread_info;
mod timeline;
mod trace_file;

#[cfg(green)]
pub(crate) use collector::remember_name;
pub(crate) use collector::trace_if_asked;
pub use counters::{Counters, counters};
pub use deadlock::{Deadlock, on_deadlock};
pub(crate) use deadlock::{check_deadlocks, check_policy};
pub use dump::{Dump, dump, dump_on_signal, dump_with_backtraces};
pub use recording::{Event, Recording, Turn, record};
pub use thread_info::{ThreadInfo, WaitInfo};

pub use crate::metrics::EventKind;
pub use crate::task::ThreadState;
