//! The runtime behind the `fescue` crate: all that knows about stacks, registers, glibc and the
//! kernel. Use it through `fescue`; only what that crate re-exports is promised to stay.

#![cfg_attr(green, debugger_visualizer(gdb_script_file = "../gdb.py"))]

// `.ci/layers` has the order of these modules, and checks that every import points down.
mod adoption;
mod arch;
mod backend;
mod block_on;
mod config;
pub mod explore;
#[cfg(green)]
mod fork;
mod handle;
#[cfg(green)]
mod hooks;
pub mod inspect;
#[doc(hidden)]
pub mod internal;
mod metrics;
pub mod park;
mod runtime;
#[cfg_attr(not(green), path = "scheduler/absent.rs")]
mod scheduler;
#[cfg(green)]
mod signal;
#[cfg(green)]
mod stack;
mod subscriber;
mod sync;
mod sys;
mod task;
pub mod thread;
#[cfg(green)]
mod tls;
mod tuning;

pub use adoption::adopt_std_threads;
pub use backend::{Backend, backend};
pub use block_on::block_on;
pub use runtime::{Runtime, RuntimeBuilder};
pub use subscriber::wrap_subscriber;
pub use sys::with_os_threads;
