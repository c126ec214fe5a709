//! Random bytes from the kernel, fetched many at a time. Each is handed out once, and by one process.

use libc::{c_long, c_uint};

use super::process::Process;
use crate::arch::syscall;

/// The most that the kernel fills whatever signal comes.
pub(crate) const NEVER_SHORT: usize = 256;

/// # Safety
/// `buffer` must be writable for `length` bytes, or not mapped.
pub(crate) unsafe fn get(buffer: *mut u8, length: usize, flags: c_uint) -> c_long {
    // SAFETY: the kernel writes only there.
    unsafe { syscall(libc::SYS_getrandom, [buffer as usize, length, flags as usize]) }
}

/// For `GRND_INSECURE` alone, whose callers want no secret: the bytes lie in memory until they are used.
pub(crate) struct RandomPool {
    bytes: [u8; 4 * NEVER_SHORT],
    unused: usize,
    /// A forked child has a copy of the bytes.
    process: Process,
}

impl RandomPool {
    pub(crate) fn new() -> RandomPool {
        RandomPool { bytes: [0; _], unused: 0, process: Process::current() }
    }

    /// `None` if the kernel refuses, or `count` is more than a small share of the pool.
    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Option<&[u8]> {
        if count > NEVER_SHORT {
            return None;
        } else if self.unused < count || !self.process.is_current() {
            // SAFETY: the bytes are ours.
            let filled =
                unsafe { get(self.bytes.as_mut_ptr(), self.bytes.len(), libc::GRND_INSECURE) };
            (self.unused, self.process) = (filled.max(0) as usize, Process::current());
        }
        self.unused = self.unused.checked_sub(count)?;
        Some(&self.bytes[self.unused..][..count])
    }
}
