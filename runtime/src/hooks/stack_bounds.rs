//! The hook by which stacker, interpreters and collectors learn the bounds of their stack.
//!
//! libc's own would ask the kernel about a green thread's made-up id, and fail.

use std::ffi::c_void;

use libc::{c_int, pthread_attr_t, pthread_t};

use crate::task::thread_stack;

hooks! {
    fn pthread_getattr_np(thread: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
        // SAFETY: the call has no contract.
        let is_own = thread == unsafe { libc::pthread_self() };
        let bounds = thread_stack::with_own(|own| (own.frames(), own.stack().guard().len())).filter(|_| is_own);
        // SAFETY: the caller passes attributes to fill in.
        unsafe {
            let Some((frames, guard_size)) = bounds else { return pthread_getattr_np::next(thread, attributes) };
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setguardsize(attributes, guard_size);
            libc::pthread_attr_setstack(attributes, frames.start as *mut c_void, frames.len())
        }
    }
}
