//! Lets an unwinder walk the stack of another thread, or rather a copy of it.
//!
//! A return address may be signed for its place in the stack, and the unwinder would find it forged in the
//! copy. So the copy has no signatures, and the walk is made with their checks turned off.

use std::arch::{asm, naked_asm};

use super::features::signs_addresses;
use crate::arch::Registers;

/// # Safety
/// `count` words must be readable at `from` and writable at `to`.
pub(crate) unsafe fn copy_words(from: usize, to: *mut usize, count: usize) {
    for index in 0..count {
        // SAFETY: it reads one of those words. `hint #7` takes a signature off x30, if the processor has them.
        unsafe {
            let word: usize;
            asm!("ldr x30, [{}]", "hint #7", in(reg) from + 8 * index, out("x30") word, options(readonly, nostack, preserves_flags));
            to.add(index).write(word);
        }
    }
}

/// Whether the caller of [`Registers::call_from_synthetic_frame`] must stay on its OS thread.
pub(crate) fn walk_changes_os_thread() -> bool {
    signs_addresses()
}

impl Registers {
    /// Calls `walk`, to which it looks as if the thread had called it from its switch. Does nothing if the
    /// checks cannot be turned off, as before Linux 5.13.
    ///
    /// # Safety
    /// The registers must be relocated to a copy of a whole green stack, which outlives the call. If
    /// [`walk_changes_os_thread`], no other green thread may run on this one meanwhile.
    pub(crate) unsafe fn call_from_synthetic_frame(&self, mut walk: &mut dyn FnMut()) {
        const GET_ENABLED_KEYS: usize = 61;
        extern "C" fn call(walk: &mut &mut dyn FnMut()) {
            walk();
        }
        // SAFETY: the call takes no pointer.
        let keys = || unsafe { super::syscall(libc::SYS_prctl, [GET_ENABLED_KEYS]) };
        if let Ok(keys) = usize::try_from(if signs_addresses() { keys() } else { 0 }) {
            // SAFETY: a panic cannot leave `call`, so the false frames are only ever read.
            unsafe { without_keys(&mut walk, self, call, keys) }
        }
    }
}

/// Calls [`synthetic_frame`] with the same arguments, while the `keys` are off. No function that signs its
/// return address may begin on one side of that and end on the other, which is why this is assembly.
#[unsafe(naked)]
unsafe extern "C" fn without_keys(
    walk: &mut &mut dyn FnMut(),
    registers: &Registers,
    call: extern "C" fn(&mut &mut dyn FnMut()),
    keys: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "hint #34",
        "stp x3, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x30, -8",
        "mov x9, x0", "mov x10, x1", "mov x11, x2",
        "mov x1, x3", "mov x2, #0",
        "bl 2f",
        "cbnz x0, 4f",
        "mov x0, x9", "mov x1, x10", "mov x2, x11",
        "bl {synthetic_frame}",
        "ldr x1, [sp]", "mov x2, x1",
        "bl 2f",
        "4:",
        "ldp x3, x30, [sp], #16",
        "ret",
        // Sets the keys in x1 to be as in x2, and returns zero if that has worked.
        "2:",
        "mov x0, #0",
        "cbz x1, 3f",
        "mov x0, #{set_enabled_keys}", "mov x3, #0", "mov x4, #0",
        "mov x8, #{prctl}",
        "svc #0",
        "3:",
        "ret",
        ".cfi_endproc",
        synthetic_frame = sym synthetic_frame,
        set_enabled_keys = const 60,
        prctl = const libc::SYS_prctl,
    )
}

/// Calls `x2(x0)` under a frame whose unwind information names the [`Registers`] at `x1` as its caller's.
///
/// ```text
///   our stack                        the copy
///   │ saved x30      │               │ the thread's frames │
///   │ saved x19      │ ◄─ sp         │ its switch          │ ◄─ registers.stack
///   │ call's frames  │  ──unwinds──► └─────────────────────┘
/// ```
///
/// `x19` holds their address during the call, since the callee keeps it and so an unwinder can recover it.
#[unsafe(naked)]
unsafe extern "C" fn synthetic_frame() {
    naked_asm!(
        ".cfi_startproc",
        "stp x19, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x19, -16",
        ".cfi_offset x30, -8",
        "mov x19, x1",
        ".cfi_remember_state",
        // DW_CFA_def_cfa_expression (0x0f), 3 bytes: DW_OP_breg19 (0x83) + 0, DW_OP_deref (0x06). So the
        // caller's sp is the word at x19.
        ".cfi_escape 0x0f, 3, 0x83, 0, 0x06",
        // DW_CFA_expression (0x10), a register, 2 bytes: DW_OP_breg19 + an offset.
        ".cfi_escape 0x10, 30, 2, 0x83, 8",
        ".cfi_escape 0x10, 19, 2, 0x83, 16",
        ".cfi_escape 0x10, 29, 2, 0x83, 24",
        "blr x2",
        "nop",
        ".cfi_restore_state",
        "ldp x19, x30, [sp], #16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x19",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}
