//! Restartable sequences, whose area in a thread block the kernel writes to. A worker has them
//! registered, and a green thread has not.

use super::block::{RSEQ_CPU_ID, RSEQ_UNREGISTERED};
use super::glibc::{glibc, write};
use crate::arch::{RSEQ_SIGNATURE, syscall, thread_pointer};

const UNREGISTER: usize = 1;

/// The kernel wants to be told the length again, which glibc does not publish. It is at least the
/// first of these, and grows as the kernel adds fields.
const LENGTHS: std::ops::RangeInclusive<usize> = 32..=256;

/// In a forked child, makes the kernel forget the block at `worker`, unless it is the caller's.
/// glibc takes the worker for a thread that stayed behind, and may unmap it, which would kill the child.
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

/// For a green thread: runs `start`, which starts an OS thread. glibc registers the area of that only
/// if its creator's shows a processor.
pub(crate) fn as_if_registered<R>(start: impl FnOnce() -> R) -> R {
    let Some(rseq) = glibc().fields.rseq.filter(|_| glibc().observed.has_rseq) else {
        return start();
    };
    let field = thread_pointer().wrapping_add_signed(rseq + RSEQ_CPU_ID);
    // SAFETY: the field is in our own block, and the kernel does not know it.
    let show = |processor: i32| unsafe { write(field, processor) };
    show(0);
    let result = start();
    show(RSEQ_UNREGISTERED);
    result
}
