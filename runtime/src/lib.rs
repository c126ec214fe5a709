//! The runtime behind the `fescue` crate: all that knows about stacks, registers, glibc and the
//! kernel. Use it through `fescue`; only what that crate re-exports is promised to stay.

// Modules import only from their own group or from those below it. The one exception is that a task
// embeds its control block, which points at its slot, which holds the task.

// The API, and the places where the program and libc call in.
mod backend;
#[cfg(green)]
mod hooks;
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

// A thread's record and its home.
#[cfg(green)]
mod control;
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

pub use backend::{Backend, backend};
pub use runtime::{Runtime, RuntimeBuilder};
