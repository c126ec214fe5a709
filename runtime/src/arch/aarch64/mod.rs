//! The port to 64-bit Arm, under its procedure call standard.
//!
//! Branch protection needs nothing turned on here. `hint #34` and `hint #38` are the landing pads `bti c` and
//! `bti jc`, which older processors skip, and no assembly of ours signs a return address.

mod call_on_stack;
mod features;
mod preempt;
mod recovery;
mod signal_frame;
mod switch;
mod syscall;
mod tail_call;
mod tls;
mod unwind;

pub(crate) use call_on_stack::call_on_stack;
pub(crate) use features::{check_processor, switch_protection_keys};
pub(crate) use preempt::{preemption_room, prepare_injection};
pub(crate) use recovery::call_with_recovery;
pub(crate) use switch::{Context, switch};
pub(crate) use syscall::{LEGACY_BLOCKING_CALLS, syscall};
pub(crate) use tail_call::{choose_and_jump, jump_to_chosen, vfork_between};
pub(crate) use tls::{BlockLayout, RSEQ_SIGNATURE, has_block_header, init_block_header};
pub(crate) use tls::{set_thread_pointer, thread_pointer};
pub(crate) use unwind::{copy_words, walk_changes_os_thread};

pub(crate) const CACHE_LINE: usize = 64;

/// No function keeps data below its stack pointer.
pub(crate) const RED_ZONE: usize = 0;

pub(crate) const ONLY_ON_REQUEST: Option<&str> =
    Some("on aarch64, green threads have been run under emulation only");
