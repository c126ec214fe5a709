//! Shares the process's signals with the program.
//!
//! The runtime reserves two signals: the one for ticks, and `SIGSEGV`. Its handlers for those stay
//! in place, and pass on whatever is not theirs. The program's handlers for all other signals are
//! wrapped, because a green thread must never switch inside one.

mod actions;
mod choice;
mod dispatch;
mod overflow;
mod own_stack;
mod setxid;

pub(crate) use actions::{action, give_back_in_child, replace_action};
pub(crate) use choice::take_over;
