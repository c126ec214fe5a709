//! Takes the program's handler for a reserved signal back to the stack that it expects.
//!
//! Our action asks for the alternate stack, which on a thread of std's has room for little more than
//! the kernel's frame. A handler that did not ask for it counts on the thread's whole stack.

use std::ptr;

use crate::arch::{RED_ZONE, call_on_stack, syscall};
use crate::sys::signals;

/// Runs `handle` on the interrupted stack, whose pointer is `interrupted`. If the kernel has not
/// moved to the `alternate` stack, the caller is on it already.
///
/// # Safety
/// The caller must be a handler that has both from the kernel, with all signals still blocked.
pub(super) unsafe fn on_interrupted_stack(
    alternate: libc::stack_t,
    interrupted: usize,
    handle: &dyn Fn(),
) {
    extern "C-unwind" fn run_handler(handle: &&dyn Fn()) {
        // The next signal would overwrite our frames on the alternate stack, so turn that off. The
        // kernel restores it when our handler returns.
        let off = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
        // SAFETY: the kernel only reads `off`.
        unsafe { syscall(libc::SYS_sigaltstack, [&raw const off as usize]) };
        handle();
        signals::set_mask(u64::MAX);
    }
    let libc::stack_t { ss_sp, ss_size, .. } = alternate;
    let alternate = ss_sp as usize..ss_sp as usize + ss_size;
    if alternate.contains(&(&raw const handle as usize)) && !alternate.contains(&interrupted) {
        // Even glibc's own signals would build their frame over ours while we change stacks.
        signals::set_mask(u64::MAX);
        // SAFETY: nothing lives below the red zone; the kernel would have put its frame there.
        unsafe { call_on_stack(&handle, run_handler, interrupted - RED_ZONE) }
    } else {
        handle();
    }
}
