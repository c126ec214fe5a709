//! Sleeping in the kernel on Linux.

use std::ptr;
use std::sync::atomic::AtomicPtr;

use super::{NEVER, Nanos};
#[cfg(green)]
use crate::arch::syscall;

/// Without green threads there are no hooks to avoid.
#[cfg(not(green))]
unsafe fn syscall(number: libc::c_long, arguments: [usize; 6]) {
    let [a, b, c, d, e, f] = arguments;
    // SAFETY: both callers pass a valid futex call.
    unsafe { libc::syscall(number, a, b, c, d, e, f) };
}

/// A futex has 32 bits, so the kernel is shown the low half of the word.
fn low_half<T>(word: *const AtomicPtr<T>) -> usize {
    word as usize
        + if cfg!(target_endian = "big") { size_of::<usize>() - size_of::<u32>() } else { 0 }
}

/// Blocks the OS thread while the low 32 bits of `word` are `expected`, until `deadline`. May
/// return early.
pub(crate) fn futex_wait<T>(word: &AtomicPtr<T>, expected: u32, deadline: Nanos) {
    let time = super::clock::to_timespec(deadline);
    let timeout: *const libc::timespec = if deadline == NEVER { ptr::null() } else { &time };
    let operation = (libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG) as usize;
    let arguments =
        [low_half(word), operation, expected as usize, timeout as usize, 0, u32::MAX as usize];
    // SAFETY: the kernel only reads the word and the timeout, which outlive the call.
    unsafe { syscall(libc::SYS_futex, arguments) };
}

/// Wakes the OS thread that waits on `word`, which may have been freed.
pub(crate) fn futex_wake<T>(word: *const AtomicPtr<T>) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: a private wake uses the address only as a name.
    unsafe { syscall(libc::SYS_futex, [low_half(word), operation, 1, 0, 0, 0]) };
}

/// Lets another OS thread have the processor.
pub(crate) fn yield_processor() {
    #[cfg(green)]
    // SAFETY: the call takes no arguments.
    unsafe {
        syscall(libc::SYS_sched_yield, []);
    }
    #[cfg(not(green))]
    std::thread::yield_now();
}
