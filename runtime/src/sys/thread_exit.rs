//! A callback for the end of an OS thread.

use std::ffi::c_void;
use std::sync::OnceLock;

/// Runs `destructor` when this thread ends, after the destructors of its `thread_local!` values.
pub(crate) fn on_thread_exit(destructor: fn()) {
    unsafe extern "C" fn run(destructor: *mut c_void) {
        // SAFETY: the key holds nothing but a `fn()`.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(destructor)() }
    }
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let key = KEY.get_or_init(|| {
        let mut key: libc::pthread_key_t = 0;
        // SAFETY: `key` is writable.
        (unsafe { libc::pthread_key_create(&mut key, Some(run)) } == 0).then_some(key)
    });
    if let Some(key) = *key {
        // SAFETY: the key exists, and is never deleted.
        unsafe { libc::pthread_setspecific(key, destructor as *const c_void) };
    }
}
