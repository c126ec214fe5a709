//! Defines hooks, and finds the definitions that they hide.

use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

pub(super) struct Hook {
    pub(super) name: &'static CStr,
    own: fn() -> *const (),
    next: AtomicPtr<c_void>,
}

impl Hook {
    pub(super) const fn new(name: &'static str, own: fn() -> *const ()) -> Hook {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("no zero ends it")
        };
        Hook { name, own, next: AtomicPtr::new(ptr::null_mut()) }
    }

    #[cold]
    pub(super) fn resolve(&self) {
        // SAFETY: the name is a C string.
        self.next
            .store(unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) }, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn is_resolved(&self) -> bool {
        !self.next.load(Ordering::Relaxed).is_null()
    }

    /// The next definition. Another library's constructor may need it before ours has run.
    #[inline]
    pub(super) fn next(&self) -> *mut c_void {
        if !self.is_resolved() {
            self.resolve();
            assert!(self.is_resolved(), "libc lacks {:?}", self.name);
        }
        self.next.load(Ordering::Relaxed)
    }

    /// Whether the loader, and so every other library, finds the hook first, in the executable.
    pub(super) fn is_in_call_path(&self) -> bool {
        // SAFETY: the name is a C string.
        let first: *mut c_void = unsafe { libc::dlsym(libc::RTLD_DEFAULT, self.name.as_ptr()) };
        first.cast_const().cast() == (self.own)() && self.is_resolved()
    }
}

/// Defines each function under its libc name, and lists them all in `HOOKS`.
///
/// Beside each stands a module of the same name, whose `next` calls the hidden definition with the
/// same arguments. Every hook has the safety contract of the function that it replaces, and may be
/// unwound through, since cancellation does that.
macro_rules! hooks {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {
        pub(super) static HOOKS: &[&$crate::hooks::next::Hook] = &[$(&$name::HOOK),*];
        $(
            $(#[$doc])*
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result $body

            mod $name {
                #[allow(unused_imports)]
                use super::*;

                pub(super) static HOOK: $crate::hooks::next::Hook =
                    $crate::hooks::next::Hook::new(concat!(stringify!($name), "\0"), || super::$name as *const ());

                #[inline]
                #[allow(dead_code)]
                pub(in crate::hooks) unsafe fn next($($argument: $type),*) -> $result {
                    type Next = unsafe extern "C-unwind" fn($($type),*) -> $result;
                    // SAFETY: it has the hook's signature, and the caller keeps its contract.
                    unsafe { std::mem::transmute::<*mut std::ffi::c_void, Next>(HOOK.next())($($argument),*) }
                }
            }
        )*
    };
}
