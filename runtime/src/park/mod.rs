//! The parking layer, on which every lock in `fescue::sync` is built, and on which you can build
//! your own. It serves green threads and OS threads alike.
//!
//! There are two ways to wait:
//!
//! - by thread: [`setpark`], [`park`] and [`unpark`], for a lock that keeps its own queue;
//! - by address: [`wait`] and [`wake`], like a futex, for a lock that is just one word.
//!
//! These two, [`thread::park`](crate::thread::park) and the waits inside std's own locks never
//! consume each other's wake-ups.

mod announce;
pub(crate) mod block;
mod by_address;
pub(crate) mod event;
pub(crate) mod os_waits;
pub(crate) mod table;
mod tree;
pub(crate) mod unobserved;

pub use announce::{Announcement, park, park_timeout, setpark, unpark};
pub use by_address::{wait, wait_timeout, wake};
