//! The hook for `getrandom`, which the preemption signal would cut short.
//!
//! From glibc 2.41, libc's own takes state for each thread, which only a real thread's end gives back.

use libc::{c_int, c_uint, c_void, size_t, ssize_t};

use super::fail;
use crate::arch::syscall;
use crate::scheduler::PreemptSignalBlock;

/// The kernel fills so many bytes whatever signal comes.
const NEVER_SHORT: usize = 256;

hooks! {
    parking;

    fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
        let _blocked = (length > NEVER_SHORT).then(PreemptSignalBlock::if_on_worker);
        // SAFETY: by libc's contract the buffer is writable.
        match unsafe { syscall(libc::SYS_getrandom, [buffer as usize, length, flags as usize]) } {
            error @ ..0 => fail(-error as c_int),
            count => count as ssize_t,
        }
    }
}
