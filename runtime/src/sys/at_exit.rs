//! A callback for the end of the process.

unsafe extern "C" {
    safe fn atexit(callback: extern "C" fn()) -> std::ffi::c_int;
}

/// Has `exit`, and so the return from `main`, call `callback`.
pub(crate) fn at_exit(callback: extern "C" fn()) {
    atexit(callback);
}
