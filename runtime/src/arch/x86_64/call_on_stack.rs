//! Calls a function on another stack.
//!
//! ```text
//!   the caller's stack                 the other stack
//!   │ return address │                 ┌────────────────┐ ◄─ top, and rsp at the call
//!   │ saved rbp      │ ◄─ rbp          │ return address │
//!   └────────────────┘                 │ callee's frame │
//! ```
//!
//! On entry `rdi` is the argument, `rsi` the callee and `rdx` the top. `rbp`, which the callee
//! keeps, is the way back, both for the return and for unwinders.

use std::arch::naked_asm;

/// Calls `callee(argument)` on the stack that ends at `top`, rounded down to the ABI's alignment.
///
/// # Safety
/// The memory below `top` must be unused, and either large enough for the call or guarded.
#[unsafe(naked)]
pub(crate) unsafe extern "C-unwind" fn call_on_stack(
    argument: &&dyn Fn(),
    callee: extern "C-unwind" fn(&&dyn Fn()),
    top: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_rel_offset rbp, 0",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "and rdx, -16",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        ".cfi_restore rbp",
        "ret",
        ".cfi_endproc",
    )
}
