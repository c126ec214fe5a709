//! The assembly: switching between threads, and forcing a switch on one that was interrupted.

mod switch;
mod trampoline;
mod unwind;

pub(crate) use switch::{Context, set_thread_pointer, switch, thread_pointer};
pub(crate) use trampoline::{Interrupted, preemption_room, prepare_trampoline};
pub(crate) use unwind::{Registers, copy_words};
