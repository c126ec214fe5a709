//! The port to x86-64, under the System V ABI.

mod call_on_stack;
mod preempt;
mod protection_keys;
mod recovery;
mod switch;
mod syscall;
mod tail_call;
mod tls;
mod unwind;

pub(crate) use call_on_stack::call_on_stack;
pub(crate) use preempt::{preemption_room, prepare_injection};
pub(crate) use protection_keys::switch_protection_keys;
pub(crate) use recovery::call_with_recovery;
pub(crate) use switch::{Context, switch};
pub(crate) use syscall::{LEGACY_BLOCKING_CALLS, syscall};
pub(crate) use tail_call::{choose_and_jump, jump_to_chosen, vfork_between};
pub(crate) use tls::{BlockLayout, RSEQ_SIGNATURE, has_block_header, init_block_header};
pub(crate) use tls::{set_thread_pointer, thread_pointer};
pub(crate) use unwind::{copy_words, walk_changes_os_thread};

pub(crate) const CACHE_LINE: usize = 64;

/// How far below its stack pointer a function may keep data.
pub(crate) const RED_ZONE: usize = 128;

pub(crate) const ONLY_ON_REQUEST: Option<&str> = None;

/// Says why green threads cannot run on this processor, if they cannot.
pub(crate) fn check_processor() -> Result<(), String> {
    /// The bit of `AT_HWCAP2` by which the kernel allows `wrfsbase`.
    const FSGSBASE: u64 = 1 << 1;
    // SAFETY: the call accepts any number.
    if unsafe { libc::getauxval(libc::AT_HWCAP2) } & FSGSBASE == 0 {
        Err("the kernel does not allow wrfsbase; Linux 5.9 or later does".into())
    } else if !is_x86_feature_detected!("xsave") {
        Err("the processor lacks xsave".into())
    } else if tls::has_shadow_stack() {
        Err("shadow stacks are on".into())
    } else {
        Ok(())
    }
}
