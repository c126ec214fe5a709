//! Calls a function in such a way that a handler for a fault can abandon the call.
//!
//! Its frame holds what a callee keeps: `x19` to `x30`, and above those `d8` to `d15`.

use std::arch::naked_asm;

/// Calls `callee(argument)` and returns true. Before that it stores a value at `point`, with which
/// `Interrupted::recover` makes it return false instead.
///
/// # Safety
/// `point` must be writable.
#[unsafe(naked)]
pub(crate) unsafe extern "C" fn call_with_recovery(
    argument: &mut &mut dyn FnMut(),
    callee: extern "C" fn(&mut &mut dyn FnMut()),
    point: *mut usize,
) -> bool {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "sub sp, sp, #160",
        ".cfi_def_cfa_offset 160",
        ".irp n, 19,20,21,22,23,24,25,26,27,28,29,30",
        "str x\\n, [sp, #8 * (\\n - 19)]",
        ".cfi_offset x\\n, 8 * (\\n - 19) - 160",
        ".endr",
        ".irp n, 8,9,10,11,12,13,14,15",
        "str d\\n, [sp, #8 * (\\n + 4)]",
        ".endr",
        "mov x9, sp",
        "str x9, [x2]",
        "blr x1",
        "mov w0, #1",
        "b {finish}",
        ".cfi_endproc",
        finish = sym finish,
    )
}

/// Returns `w0` from [`call_with_recovery`]. On entry `sp` is what that stored.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn finish() {
    naked_asm!(
        ".irp n, 19,20,21,22,23,24,25,26,27,28,29,30",
        "ldr x\\n, [sp, #8 * (\\n - 19)]",
        ".endr",
        ".irp n, 8,9,10,11,12,13,14,15",
        "ldr d\\n, [sp, #8 * (\\n + 4)]",
        ".endr",
        "add sp, sp, #160",
        "ret",
    )
}
