//! Shares the process's signals with the program.
//!
//! The runtime reserves two signals: the preemption signal, and `SIGSEGV`. Its handlers for those
//! stay in place, and pass on whatever is not theirs. The program's handlers for all other signals
//! are wrapped, because a green thread must never switch inside one.

mod actions;
mod choice;
mod dispatch;
pub(crate) mod dump_request;
mod executable_stack;
mod interrupted_stack;
mod overflow;
mod setxid;

pub(crate) use actions::{
    action, current_action, install_past_hook, replace_action, restore_in_child,
};
pub(crate) use choice::install_handlers;
