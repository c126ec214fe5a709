//! The system's unwinder.

use std::ffi::c_void;

use libc::c_int;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        all: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
}

/// The calling thread's return addresses, innermost first. Far quicker than a backtrace with names.
pub(crate) fn return_addresses() -> Vec<usize> {
    extern "C" fn visit(frame: *mut c_void, all: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a valid frame, and the pointer that it is given below.
        unsafe { (*all.cast::<Vec<usize>>()).push(_Unwind_GetIP(frame)) };
        0
    }
    let mut all: Vec<usize> = Vec::new();
    // SAFETY: `visit` has the signature that the unwinder expects.
    unsafe { _Unwind_Backtrace(visit, (&raw mut all).cast()) };
    all
}
