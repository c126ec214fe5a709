//! Calls a function on another stack.
//!
//! ```text
//!   the caller's stack                 the other stack
//!   │ saved x30 │                      ┌────────────────┐ ◄─ top, and sp at the call
//!   │ saved x29 │ ◄─ x29               │ callee's frame │
//!   └───────────┘
//! ```
//!
//! On entry `x0` is the argument, `x1` the callee and `x2` the top. `x29`, which the callee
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
        "hint #34",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        ".cfi_def_cfa_register x29",
        "and sp, x2, #-16",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}
