//! The parking layer, on which you can build locks of your own, as those of `fescue::sync::locks`
//! are built. It serves green threads and OS threads alike.
//!
//! There are two ways to wait:
//!
//! - by thread: [`setpark`], [`park`] and [`unpark`], for a lock that keeps its own queue;
//! - by address: [`wait`] and [`wake`], like a futex, for a lock that is just one word.
//!
//! These two, [`thread::park`](crate::thread::park) and the waits inside std's own locks never
//! consume each other's wake-ups.

mod by_address;
mod by_thread;
mod event;
mod join;
mod os_sleep;
pub(crate) mod raw;
pub(crate) mod table;
mod tree;

pub use by_address::{wait, wait_timeout, wake};
pub use by_thread::{Announcement, park, park_timeout, setpark, unpark};
pub(crate) use event::block;
pub(crate) use join::wait_for_end;
#[cfg(green)]
pub(crate) use os_sleep::sleep_os_thread;
