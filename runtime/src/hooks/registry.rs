//! Defines hooks, and lists them for the self-check.

use std::ffi::CStr;

use crate::sys::NextDefinition;

pub(super) struct Hook {
    own: fn() -> *const (),
    pub(super) next: NextDefinition,
}

impl Hook {
    pub(super) const fn new(name: &'static str, own: fn() -> *const ()) -> Hook {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("no zero ends it")
        };
        Hook { own, next: NextDefinition::new(name) }
    }

    /// Whether the loader, and so every other library, finds the hook first, in the executable.
    pub(super) fn is_in_call_path(&self) -> bool {
        // SAFETY: the name is a C string.
        let first = unsafe { libc::dlsym(libc::RTLD_DEFAULT, self.next.name().as_ptr()) };
        let is_optional = self.next.name() == c"epoll_pwait2";
        first.cast_const().cast() == (self.own)() && (self.next.is_resolved() || is_optional)
    }
}

/// Defines each function under its libc name, and lists them all in `HOOKS`.
///
/// Beside each stands a module of the same name, whose `next` calls the hidden definition with the
/// same arguments. Every hook has the safety contract of the function that it replaces, and may be
/// unwound through, since cancellation does that.
macro_rules! hooks {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {
        pub(in crate::hooks) static HOOKS: &[&$crate::hooks::registry::Hook] = &[$(&$name::HOOK),*];
        $(
            $(#[$doc])*
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result $body

            mod $name {
                #[allow(unused_imports)]
                use super::*;

                pub(super) static HOOK: $crate::hooks::registry::Hook =
                    $crate::hooks::registry::Hook::new(concat!(stringify!($name), "\0"), || super::$name as *const ());

                #[inline]
                #[allow(dead_code)]
                pub(in crate::hooks) unsafe fn next($($argument: $type),*) -> $result {
                    type Next = unsafe extern "C-unwind" fn($($type),*) -> $result;
                    // SAFETY: it has the hook's signature, and the caller keeps its contract.
                    unsafe { std::mem::transmute::<*mut std::ffi::c_void, Next>(HOOK.next.get())($($argument),*) }
                }
            }
        )*
    };
}
