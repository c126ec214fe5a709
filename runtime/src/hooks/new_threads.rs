//! The hook that makes std's threads green once they are adopted. It also gives an OS thread which a
//! green thread starts what any other would have.

use std::sync::OnceLock;

use libc::{c_int, c_void, pthread_attr_t, pthread_t};

use crate::sys::{self, StdStart};
use crate::task::step::is_exploring;
use crate::{scheduler, tls};

/// Starts a green thread with a stack of that size. `None` leaves it to libc, and an error is a number.
pub(crate) type Adopter = fn(usize, StdStart) -> Option<Result<pthread_t, c_int>>;

/// Set only where calls reach the hooks.
pub(crate) static ADOPTER: OnceLock<Adopter> = OnceLock::new();

/// An exploration could not see into an adopted thread, so std's stay what they were.
fn may_adopt() -> bool {
    let is_runtimes_own = scheduler::is_runtime_thread() && !scheduler::is_green();
    !sys::wants_os_threads() && !is_runtimes_own && !is_exploring()
}

hooks! {
    fn pthread_create(thread: *mut pthread_t, attributes: *const pthread_attr_t, main: *const c_void, argument: *mut c_void) -> c_int {
        // SAFETY: by libc's contract the pointers are valid, and its function gets them unchanged.
        unsafe {
            // std always sets the size.
            let mut size = 0;
            if !attributes.is_null() && libc::pthread_attr_getstacksize(attributes, &mut size) == 0 {
                let adopt = || ADOPTER.get().filter(|_| may_adopt())?(size, StdStart::of_call(main, argument)?);
                if let Some(outcome) = StdStart::capture(size, main, argument).map(Ok).or_else(adopt) {
                    return outcome.map(|id| thread.write(id)).err().unwrap_or(0);
                }
            }
            let start = || pthread_create::next(thread, attributes, main, argument);
            if scheduler::is_green() { tls::as_if_registered(start) } else { start() }
        }
    }
}
