//! The hook for `getrandom`, which the preemption signal would cut short. std calls it for each thread's
//! first `HashMap`, and gets bytes that the worker has fetched ahead.
//!
//! From glibc 2.41, libc's own takes state for each thread, which only a real thread's end gives back.

use libc::{c_int, c_uint, c_void, size_t, ssize_t};

use super::fail;
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::random::{self, NEVER_SHORT};

hooks! {
    parking;

    fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
        // SAFETY: by libc's contract the buffer is writable, and it is not the pool.
        let copy = |bytes: &[u8]| unsafe { buffer.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), length) };
        if flags == libc::GRND_INSECURE
            && !buffer.is_null()
            && scheduler::with_random_pool(|pool| pool.take(length).map(copy)).is_some()
        {
            return length as ssize_t;
        }
        let _blocked = (length > NEVER_SHORT).then(PreemptSignalBlock::if_on_worker);
        // SAFETY: by libc's contract the buffer is writable.
        match unsafe { random::get(buffer.cast(), length, flags) } {
            error @ ..0 => fail(-error as c_int),
            count => count as ssize_t,
        }
    }
}
