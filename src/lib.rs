//! Cheap, preemptive green threads behind the API of `std::thread`.
//!
//! Change `std::thread` to `fescue::thread`, and ordinary blocking code, its libraries included,
//! runs on threads that start in a fraction of a microsecond and scale to a million. Or call
//! [`adopt_std_threads`], and the threads that libraries start are green too. With tracing-subscriber,
//! use [`wrap_subscriber`].
//!
//! ```
//! use fescue::{sync::Mutex, thread};
//! # if std::env::var("FESCUE_BACKEND").is_ok_and(|name| name == "os") { return }
//! # assert!(fescue::backend().unwrap().is_green());
//!
//! let total = Mutex::new(0u64);
//! thread::scope(|s| {
//!     for i in 0..100_000 {
//!         let total = &total;
//!         s.spawn(move || *total.lock().unwrap() += i);
//!     }
//! });
//! assert_eq!(total.into_inner().unwrap(), 4_999_950_000);
//! ```
//!
//! | Module | For |
//! |---|---|
//! | [`thread`] | spawning, joining, sleeping, priorities, cancellation and deadlines |
//! | [`sync`] | locks, channels and collections |
//! | [`park`] | building locks of your own |
//! | [`inspect`] | thread dumps, deadlock reports and timelines |
//! | [`explore`] | testing under every schedule |
//! | [`Runtime`] | choosing how many OS threads run the green ones, and the time slice |
//! | [`manual`] | the guide, every setting, debugging, measurements and the architecture |
//!
//! # Limits
//!
#![doc = include_str!("../docs/platforms.md")]
//!
//! - fescue defines some of libc's functions itself, and relies on glibc's private layout, which it
//!   checks at start-up.
//! - A call that it does not replace, such as a file read or a DNS lookup, takes an OS thread while
//!   it blocks.
//! - Green threads share a few OS threads, and with them what the kernel keeps for a thread, such as
//!   its id, signal mask and affinity.
//! - Before Linux 6.13, tens of thousands of threads need
//!   [a higher `vm.max_map_count`](manual::configuration#limits-of-the-system).
//!
//! [Compatibility](manual::compatibility) has the rest.

#[doc(inline)]
pub use fescue_runtime::{
    Backend, Runtime, RuntimeBuilder, adopt_std_threads, backend, block_on, explore, inspect, park,
    thread, with_os_threads, wrap_subscriber,
};
#[doc(inline)]
pub use fescue_sync as sync;

#[cfg(any(doc, doctest))]
pub mod manual;
