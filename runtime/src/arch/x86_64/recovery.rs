//! Calls a function in such a way that a handler for a fault can abandon the call.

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
        ".irp register, rbx, rbp, r12, r13, r14, r15",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_rel_offset \\register, 0",
        ".endr",
        "mov [rdx], rsp",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rsi",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "mov eax, 1",
        "jmp {finish}",
        ".cfi_endproc",
        finish = sym finish,
    )
}

/// Returns `eax` from [`call_with_recovery`]. On entry `rsp` is what that stored.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn finish() {
    naked_asm!("pop r15", "pop r14", "pop r13", "pop r12", "pop rbp", "pop rbx", "ret")
}
