//! The hook through which std registers the destructor of a thread-local.

use std::cell::Cell;

use libc::{c_int, c_void};

thread_local! {
    /// While registrations are skipped, the address of the last thread-local, or zero.
    static SKIPPED: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Runs `work`. A thread-local that it uses first is never destroyed, and its address is returned.
pub(crate) fn skipping_destructor(work: impl FnOnce()) -> Option<usize> {
    SKIPPED.set(Some(0));
    crate::sys::without_unwinding(work);
    SKIPPED.take().filter(|&address| address != 0)
}

hooks! {
    fn __cxa_thread_atexit_impl(destructor: *const c_void, object: *mut c_void, module: *mut c_void) -> c_int {
        if SKIPPED.get().is_some() {
            SKIPPED.set(Some(object.expose_provenance()));
            return 0;
        }
        // SAFETY: libc's function gets its caller's arguments unchanged.
        unsafe { __cxa_thread_atexit_impl::next(destructor, object, module) }
    }
}
