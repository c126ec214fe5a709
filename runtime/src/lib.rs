//! The runtime behind the `fescue` crate: all that knows about stacks, registers, glibc and the
//! kernel. Use it through `fescue`; only what that crate re-exports is promised to stay.

// Modules import only from their own group or from those below it, with three exceptions: a task
// embeds its control block, which points at its slot, which holds the task; the lanes name threads
// by `ThreadId`; and an OS thread that has waited long calls up into `inspect` to look for a deadlock.

// The API, and the places where the program and libc call in.
mod backend;
pub mod explore;
#[cfg(green)]
mod hooks;
pub mod inspect;
#[doc(hidden)]
pub mod internal;
mod os_threads;
mod runtime;
#[cfg(green)]
mod signal;
pub mod thread;

// Waiting and waking.
mod identity;
pub mod park;

#[cfg_attr(not(green), path = "scheduler/absent.rs")]
mod scheduler;

// A thread's record, its home, and what it shows of itself.
#[cfg(green)]
mod control;
mod director;
mod label;
mod lane;
mod sighting;
#[cfg(green)]
mod slot;
mod task;

// The machine, and small building blocks.
mod atomic;
mod bell;
#[cfg(green)]
mod context;
mod list;
mod local;
mod parker;
mod priority;
mod settings;
mod spin_lock;
mod sys;
#[cfg(green)]
mod tls;
mod wait_list;

pub use backend::{Backend, backend};
pub use runtime::{Runtime, RuntimeBuilder};
