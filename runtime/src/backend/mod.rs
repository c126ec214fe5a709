//! The two back ends, green threads and OS threads, and the choice between them.

mod choice;
mod executor;
mod os;

pub use choice::{Backend, backend};
pub(crate) use executor::{Executor, Target};
pub(crate) use os::OsThreads;

#[cfg(green)]
pub(crate) use executor::default_scheduler;
