//! Makes a green stack executable when code first runs on it, if a loaded module has asked for that.
//!
//! GNU C and Fortran put the entry to a nested function on the stack. glibc changes the stacks of its
//! own threads when it loads such a module, and does not know ours.

use std::ops::ControlFlow::{Break, Continue};

use crate::stack;
use crate::sys::memory::allow_execution;
use crate::sys::modules::{Module, find_module};

/// For a fault at `instruction`: whether the thread can now go on.
pub(super) fn allow(info: &libc::siginfo_t, instruction: usize) -> bool {
    const SEGV_ACCERR: libc::c_int = 2;
    // SAFETY: a fault that the kernel reports has an address.
    if info.si_code != SEGV_ACCERR || unsafe { info.si_addr() } as usize != instruction {
        return false;
    }
    let asks = |module: Module<'_>| {
        let is_request = |header: &libc::Elf64_Phdr| {
            header.p_type == libc::PT_GNU_STACK && header.p_flags & libc::PF_X != 0
        };
        if module.headers.iter().any(is_request) { Break(()) } else { Continue(()) }
    };
    // Any thread may call a function whose entry is on a green thread's stack.
    stack::usable_part_around(instruction)
        .is_some_and(|stack| find_module(asks).is_some() && allow_execution(stack))
}
