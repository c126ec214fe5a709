//! Lets an unwinder walk the stack of another thread, or rather a copy of it.

use std::arch::{asm, naked_asm};

use crate::arch::Registers;

/// # Safety
/// `count` words must be readable at `from` and writable at `to`.
pub(crate) unsafe fn copy_words(from: usize, to: *mut usize, count: usize) {
    // SAFETY: the instruction touches exactly those `count` words on each side.
    unsafe {
        asm!("rep movsq", inout("rsi") from => _, inout("rdi") to => _, inout("rcx") count => _, options(nostack, preserves_flags));
    }
}

/// Whether the caller of [`Registers::call_from_synthetic_frame`] must stay on its OS thread.
pub(crate) fn walk_changes_os_thread() -> bool {
    false
}

impl Registers {
    /// Calls `walk`, to which it looks as if the thread had called it from its switch.
    ///
    /// # Safety
    /// The registers must be relocated to a copy of a whole green stack, which outlives the call.
    pub(crate) unsafe fn call_from_synthetic_frame(&self, mut walk: &mut dyn FnMut()) {
        extern "C" fn call(walk: &mut &mut dyn FnMut()) {
            walk();
        }
        // SAFETY: a panic cannot leave `call`, so the false frames are only ever read.
        unsafe { synthetic_frame(&mut walk, self, call) }
    }
}

/// Calls `call(walk)` under a frame whose unwind information names `registers` as its caller's.
///
/// ```text
///   our stack                        the copy
///   │ return address │               │ the thread's frames │
///   │ saved rbx      │ ◄─ rsp        │ its switch          │ ◄─ registers.stack
///   │ call's frames  │  ──unwinds──► └─────────────────────┘
/// ```
///
/// On entry `rdi` is `walk`, `rsi` is `registers` and `rdx` is `call`. `rbx` holds `registers`
/// during the call, since the callee keeps it and so an unwinder can recover it.
#[unsafe(naked)]
unsafe extern "C" fn synthetic_frame(
    walk: &mut &mut dyn FnMut(),
    registers: &Registers,
    call: extern "C" fn(&mut &mut dyn FnMut()),
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbx",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_rel_offset rbx, 0",
        "mov rbx, rsi",
        ".cfi_remember_state",
        // DW_CFA_def_cfa_expression (0x0f), 3 bytes: DW_OP_breg3 (0x73, rbx) + 0, DW_OP_deref
        // (0x06). So the caller's rsp is the word at rbx.
        ".cfi_escape 0x0f, 3, 0x73, 0, 0x06",
        // DW_CFA_expression (0x10), a register, 2 bytes: DW_OP_breg3 + an offset. So rip (16), rbx
        // (3) and rbp (6) are saved 8, 16 and 24 bytes after rbx.
        ".cfi_escape 0x10, 16, 2, 0x73, 8",
        ".cfi_escape 0x10, 3, 2, 0x73, 16",
        ".cfi_escape 0x10, 6, 2, 0x73, 24",
        "call rdx",
        "nop",
        ".cfi_restore_state",
        "pop rbx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
    )
}
