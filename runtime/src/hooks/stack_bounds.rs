//! The hook by which stacker, interpreters and collectors learn the bounds of their stack.
//!
//! libc's own would ask the kernel about a green thread's made-up id, and fail.

use std::ffi::c_void;

use libc::{c_int, pthread_attr_t, pthread_t};

use crate::context::thread_pointer;
use crate::identity::with_own_task;
use crate::local::Local;

hooks! {
    fn pthread_getattr_np(thread: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
        let is_own = thread as usize == thread_pointer() && Local::get().task().is_some();
        let slot = is_own.then(|| with_own_task(|task| task.green.slot.get())).flatten();
        // SAFETY: the caller passes attributes to fill in.
        unsafe {
            let Some(slot) = slot else { return pthread_getattr_np::next(thread, attributes) };
            let frames = slot.frames();
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setguardsize(attributes, slot.stack().guard().len());
            libc::pthread_attr_setstack(attributes, frames.start as *mut c_void, frames.len())
        }
    }
}
