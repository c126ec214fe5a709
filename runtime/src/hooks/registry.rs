//! Defines hooks, and lists them for the self-check.

use std::ffi::CStr;

use crate::arch::Chooser;
use crate::sys::NextDefinition;
use crate::task::Local;

pub(super) struct Hook {
    /// The symbol.
    own: fn() -> *const (),
    /// What [`choose`] has it jump to where it applies.
    body: fn() -> *const (),
    applies: fn(usize) -> bool,
    pub(super) next: NextDefinition,
}

pub(super) fn is_on_worker(_: usize) -> bool {
    !Local::get().worker().is_null()
}

/// Where a hook has nothing to do, it jumps straight to the next definition,
/// since `pthread_cancel` cannot unwind a frame of Rust's under `panic = "abort"`.
pub(super) extern "C" fn choose(hook: *const (), first_argument: usize) -> *const () {
    // SAFETY: the macro below passes a static hook.
    let hook: &Hook = unsafe { &*hook.cast() };
    if (hook.applies)(first_argument) || !hook.next.is_resolved() {
        (hook.body)()
    } else {
        hook.next.get().cast_const().cast()
    }
}

const _: Chooser = choose;

impl Hook {
    pub(super) const fn new(
        name: &'static str,
        own: fn() -> *const (),
        body: fn() -> *const (),
        applies: fn(usize) -> bool,
    ) -> Hook {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("no zero ends it")
        };
        Hook { own, body, applies, next: NextDefinition::new(name) }
    }

    /// Whether the loader, and so every other library, finds the hook first.
    pub(super) fn is_first(&self) -> bool {
        // SAFETY: the name is a C string.
        unsafe { libc::dlsym(libc::RTLD_DEFAULT, self.next.name().as_ptr()) }.cast_const().cast()
            == (self.own)()
    }

    pub(super) fn is_in_call_path(&self) -> bool {
        self.is_first() && (self.next.is_resolved() || self.next.name() == c"epoll_pwait2")
    }
}

/// Defines each function under its libc name, and lists them all in `HOOKS`.
///
/// Beside each stands a module of the same name, whose `next` calls the hidden definition with the
/// same arguments. Every hook has the safety contract of the function that it replaces, and may be
/// unwound through, since cancellation does that.
///
/// | A first line of | Has the bodies run |
/// |---|---|
/// | nothing | on every thread |
/// | `on_workers;` | on workers |
/// | `only_if f;` | where `f` is true of the first argument |
/// | `parking;` | on workers, unless another library defines the function too. They would bypass it. |
macro_rules! hooks {
    (only_if $applies:path; $($rest:tt)*) => { hooks! { @naked false, $applies; $($rest)* } };
    (on_workers; $($rest:tt)*) => { hooks! { @naked false, $crate::hooks::registry::is_on_worker; $($rest)* } };
    (parking; $($rest:tt)*) => { hooks! { @naked true, $crate::hooks::registry::is_on_worker; $($rest)* } };
    (@naked $parks:literal, $applies:path; $($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {
        pub(in crate::hooks) static HOOKS: &[&$crate::hooks::registry::Hook] = &[$(&$name::HOOK),*];
        $(
            $(#[$doc])*
            #[unsafe(no_mangle)]
            #[unsafe(naked)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
                $crate::arch::jump_to_chosen!($crate::hooks::registry::choose, $name::HOOK)
            }

            impl $name::Body {
                unsafe extern "C-unwind" fn run($($argument: $type),*) -> $result {
                    if $parks && $name::HOOK.next.is_interposed() {
                        let _blocked = $crate::scheduler::PreemptSignalBlock::before_wait();
                        // SAFETY: the next definition gets its caller's arguments unchanged.
                        return unsafe { $name::next($($argument),*) };
                    }
                    $body
                }
            }

            hooks! { @module $name($($argument: $type),*) -> $result, Body::run, $applies }
        )*
    };
    (@module $name:ident($($argument:ident: $type:ty),*) -> $result:ty, $body:path, $applies:expr) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;

            #[allow(dead_code)]
            pub(super) struct Body;

            pub(super) static HOOK: $crate::hooks::registry::Hook = $crate::hooks::registry::Hook::new(
                concat!(stringify!($name), "\0"),
                || super::$name as *const (),
                || $body as *const (),
                $applies,
            );

            #[inline]
            #[allow(dead_code)]
            pub(in crate::hooks) unsafe fn next($($argument: $type),*) -> $result {
                type Next = unsafe extern "C-unwind" fn($($type),*) -> $result;
                // SAFETY: it has the hook's signature, and the caller keeps its contract.
                unsafe { std::mem::transmute::<*mut std::ffi::c_void, Next>(HOOK.next.get())($($argument),*) }
            }
        }
    };
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {
        pub(in crate::hooks) static HOOKS: &[&$crate::hooks::registry::Hook] = &[$(&$name::HOOK),*];
        $(
            $(#[$doc])*
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result $body

            hooks! { @module $name($($argument: $type),*) -> $result, super::$name, |_| true }
        )*
    };
}
