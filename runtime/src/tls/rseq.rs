//! Stops the kernel from writing to a worker's thread block in a child forked from a green thread.
//!
//! The kernel goes on writing to the rseq area of the worker that forked. glibc takes that worker
//! for a thread that stayed behind, and may unmap its stack, area and all, which kills the child.

use super::glibc::glibc;
use crate::arch::{RSEQ_SIGNATURE, syscall, thread_pointer};

const UNREGISTER: usize = 1;

/// The kernel wants to be told the length again, which glibc does not publish. It is at least the
/// first of these, and grows as the kernel adds fields.
const LENGTHS: std::ops::RangeInclusive<usize> = 32..=256;

/// In a forked child, makes the kernel forget the block at `worker`, unless it is the caller's.
pub(crate) fn unregister_rseq(worker: usize) {
    if let Some(rseq) = glibc().fields.rseq.filter(|_| worker != thread_pointer()) {
        let area = worker.wrapping_add_signed(rseq);
        // SAFETY: the call only compares its arguments with those that were registered.
        let unregister = |length: usize| unsafe {
            syscall(libc::SYS_rseq, [area, length, UNREGISTER, RSEQ_SIGNATURE]) == 0
        };
        { LENGTHS }.any(unregister);
    }
}
