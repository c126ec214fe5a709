//! Entries to hooks that leave no frame of ours on the stack.

use std::arch::naked_asm;

/// The body of a naked function that jumps to the one which `$choose`, a `Chooser`, picks for the
/// static `$subject` and the first argument. Integer arguments and the stack are as the caller left them.
macro_rules! jump_to_chosen {
    ($choose:path, $subject:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "hint #34",
            "adrp x9, {choose}",
            "add x9, x9, :lo12:{choose}",
            "adrp x10, {subject}",
            "add x10, x10, :lo12:{subject}",
            "b {rest}",
            ".cfi_endproc",
            choose = sym $choose,
            subject = sym $subject,
            rest = sym $crate::arch::choose_and_jump,
        )
    };
}
pub(crate) use jump_to_chosen;

/// # Safety
/// Only [`jump_to_chosen`] may jump here.
#[unsafe(naked)]
pub(crate) unsafe extern "C" fn choose_and_jump() {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "stp x29, x30, [sp, #-80]!",
        ".cfi_def_cfa_offset 80",
        ".cfi_offset x29, -80",
        ".cfi_offset x30, -72",
        "stp x0, x1, [sp, #16]",
        "stp x2, x3, [sp, #32]",
        "stp x4, x5, [sp, #48]",
        "stp x6, x7, [sp, #64]",
        "mov x1, x0",
        "mov x0, x10",
        "blr x9",
        // Through this register, a jump may land where a call may.
        "mov x16, x0",
        "ldp x0, x1, [sp, #16]",
        "ldp x2, x3, [sp, #32]",
        "ldp x4, x5, [sp, #48]",
        "ldp x6, x7, [sp, #64]",
        "ldp x29, x30, [sp], #80",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "br x16",
        ".cfi_endproc",
    )
}

/// The body of a naked `vfork`, whose child overwrites any frame of its own. It calls `$before()` for a
/// word, and in the parent returns `$after(raw result, that word)`.
macro_rules! vfork_between {
    ($before:path, $after:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "hint #34",
            "str x30, [sp, #-16]!",
            ".cfi_def_cfa_offset 16",
            ".cfi_offset x30, -16",
            "bl {before}",
            "ldr x30, [sp], #16",
            ".cfi_def_cfa_offset 0",
            ".cfi_restore x30",
            "mov x9, x0",
            "mov x0, #{flags}",
            // The child stays on this stack.
            "mov x1, #0",
            "mov x8, #{number}",
            "svc #0",
            "cbz x0, 2f",
            "mov x1, x9",
            "b {after}",
            "2:",
            // With a guarded control stack, which `chkfeat` finds, the child must leave the parent's entry.
            "mov x16, #1",
            "hint #40",
            "cbnz x16, 3f",
            "br x30",
            "3:",
            "ret",
            ".cfi_endproc",
            before = sym $before,
            after = sym $after,
            flags = const libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD,
            number = const libc::SYS_clone,
        )
    };
}
pub(crate) use vfork_between;
