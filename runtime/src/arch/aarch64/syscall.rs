//! System calls made by instruction, since libc's `syscall` is one of our own hooks.

use std::arch::asm;

use libc::c_long;

/// This port of Linux has only the `at` form of each call.
pub(crate) const LEGACY_BLOCKING_CALLS: &[c_long] = &[];

/// Makes system call `number`, and returns its result or the negated error number.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline]
pub(crate) unsafe fn syscall<const N: usize>(number: c_long, arguments: [usize; N]) -> c_long {
    let mut all = [0; 6];
    all[..N].copy_from_slice(&arguments);
    let result: c_long;
    // SAFETY: these are the kernel's argument registers, and it keeps no more of the SVE registers than a
    // callee does. The caller vouches for the call.
    unsafe {
        asm!(
            "svc #0",
            in("x8") number,
            inlateout("x0") all[0] => result,
            in("x1") all[1], in("x2") all[2], in("x3") all[3], in("x4") all[4], in("x5") all[5],
            clobber_abi("C"),
            options(nostack),
        );
    }
    result
}
