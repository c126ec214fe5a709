//! Entries to hooks that leave no frame of ours on the stack.

use std::arch::naked_asm;

/// The body of a naked function that jumps to the one which `$choose`, a `Chooser`, picks for the
/// static `$subject` and the first argument. Integer arguments and the stack are as the caller left them.
macro_rules! jump_to_chosen {
    ($choose:path, $subject:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "lea r10, [rip + {choose}]",
            "lea r11, [rip + {subject}]",
            "jmp {rest}",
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
        // Seven words, which also align the stack. A variadic call has a count in rax.
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov rsi, rdi",
        "mov rdi, r11",
        "call r10",
        "mov r11, rax",
        ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "jmp r11",
        ".cfi_endproc",
    )
}

/// The body of a naked `vfork`, whose child overwrites any frame of its own. It calls `$before()` for a
/// word, and in the parent returns `$after(raw result, that word)`.
macro_rules! vfork_between {
    ($before:path, $after:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "push rax",
            ".cfi_adjust_cfa_offset 8",
            "call {before}",
            "mov rsi, rax",
            "pop rax",
            ".cfi_adjust_cfa_offset -8",
            "pop rdi",
            ".cfi_adjust_cfa_offset -8",
            ".cfi_register rip, rdi",
            "mov eax, {number}",
            "syscall",
            "push rdi",
            ".cfi_adjust_cfa_offset 8",
            ".cfi_restore rip",
            "mov rdi, rax",
            "test rax, rax",
            "jnz {after}",
            "ret",
            ".cfi_endproc",
            before = sym $before,
            after = sym $after,
            number = const libc::SYS_vfork,
        )
    };
}
pub(crate) use vfork_between;
