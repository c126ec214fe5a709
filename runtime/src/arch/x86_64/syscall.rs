//! System calls made by instruction, since libc's `syscall` is one of our own hooks.

use std::arch::asm;

use libc::c_long;

/// Calls that can block, and that newer ports of Linux have only in an `at` form.
pub(crate) const LEGACY_BLOCKING_CALLS: &[c_long] = &[libc::SYS_open];

/// Makes system call `number`, and returns its result or the negated error number.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline]
pub(crate) unsafe fn syscall<const N: usize>(number: c_long, arguments: [usize; N]) -> c_long {
    let mut all = [0; 6];
    all[..N].copy_from_slice(&arguments);
    let result: c_long;
    // SAFETY: these are the kernel's argument and scratch registers; the caller vouches for the call.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") all[0], in("rsi") all[1], in("rdx") all[2],
            in("r10") all[3], in("r8") all[4], in("r9") all[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}
