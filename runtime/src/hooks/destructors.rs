//! The hook through which std registers the destructor of a thread-local.

use std::cell::Cell;

use libc::{c_int, c_void};

use crate::{sys, tls};

thread_local! {
    /// While registrations are skipped, the address of the last thread-local, or zero.
    static SKIPPED: Cell<Option<usize>> = const { Cell::new(None) };
    /// `Some` while there is room for it.
    static FIRST: Cell<Option<Option<(Destructor, *mut c_void)>>> = const { Cell::new(None) };
}

type Destructor = unsafe extern "C" fn(*mut c_void);

/// Runs the `life` of a green thread that begins through std, and then its thread-locals' destructors.
///
/// std registers one as each thread begins, for which libc would take the loader's lock. Each such thread
/// would then block a worker while a library is being opened. So the first is kept here, if it is the
/// executable's, which is never closed.
///
/// # Safety
/// `life` must be all that the thread does.
pub(crate) unsafe fn keeping_first_destructor(life: impl FnOnce()) {
    FIRST.set(Some(None));
    life();
    let first = FIRST.take().flatten();
    // SAFETY: the thread is at its end, where the first to be registered runs last.
    unsafe {
        tls::run_destructors();
        first.into_iter().for_each(|(destructor, object)| destructor(object));
    }
}

/// Runs `work`. A thread-local that it uses first is never destroyed, and its address is returned.
pub(crate) fn skipping_destructor(work: impl FnOnce()) -> Option<usize> {
    SKIPPED.set(Some(0));
    sys::without_unwinding(work);
    SKIPPED.take().filter(|&address| address != 0)
}

hooks! {
    fn __cxa_thread_atexit_impl(destructor: Destructor, object: *mut c_void, module: *mut c_void) -> c_int {
        if SKIPPED.get().is_some() {
            SKIPPED.set(Some(object.expose_provenance()));
            return 0;
        } else if let Some(None) = FIRST.get() && tls::is_own_in_executable(object.addr()) {
            FIRST.set(Some(Some((destructor, object))));
            return 0;
        }
        // SAFETY: libc's function gets its caller's arguments unchanged.
        unsafe { __cxa_thread_atexit_impl::next(destructor, object, module) }
    }
}
