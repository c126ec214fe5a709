//! The hook that gives an OS thread which a green thread starts what any other would have.

use libc::{c_int, c_void, pthread_attr_t, pthread_t};

use crate::{scheduler, tls};

hooks! {
    on_workers;

    fn pthread_create(thread: *mut pthread_t, attributes: *const pthread_attr_t, main: *const c_void, argument: *mut c_void) -> c_int {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        let start = || unsafe { pthread_create::next(thread, attributes, main, argument) };
        if scheduler::is_green() { tls::as_if_registered(start) } else { start() }
    }
}
