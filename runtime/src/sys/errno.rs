//! Error numbers: as raw system calls return them, and in the calling thread's `errno`.

use libc::{c_int, c_long};
use nix::errno::Errno;

/// The result by which a raw call reports `error`.
pub(crate) const fn failure(error: c_int) -> c_long {
    -(error as c_long)
}

/// Runs `work`, and then puts `errno` back as it was.
#[inline]
pub(crate) fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    let before = Errno::last_raw();
    let result = work();
    Errno::set_raw(before);
    result
}
