//! The libc functions that this crate defines itself, so that the linker binds std and every other
//! crate to them. On a green thread they park it, and not its worker. Anywhere else, a signal handler
//! included, or where another library defines one too, they call the next definition. That keeps
//! cancellation points, sanitizers and `LD_PRELOAD` working.

#[macro_use]
mod registry;

mod alternate_stack;
mod clock;
mod credentials;
mod destructors;
mod forking;
mod futex;
mod hand_off;
mod io;
mod joining;
mod kernel_waiters;
mod local_statics;
mod names;
mod new_threads;
mod process_start;
mod protection_keys;
mod random;
mod sigaction;
mod signal_sensitive;
mod sleep;
mod stack_bounds;
mod starvation;
mod vfork;
mod yielding;

use std::sync::atomic::Ordering;

use libc::c_int;

use self::registry::Hook;
use crate::task::{Local, MAIN_THREAD, debugger};
use crate::{fork, sys};

pub(crate) use destructors::{keeping_first_destructor, skipping_destructor};
pub(crate) use forking::{allow_forks, hold_off_forks, prepare_gate};
pub(crate) use io::configure_io;
pub(crate) use names::learning_name;
pub(crate) use new_threads::ADOPTER;

fn all() -> impl Iterator<Item = &'static Hook> {
    [
        alternate_stack::HOOKS,
        clock::HOOKS,
        credentials::HOOKS,
        io::epoll_control::HOOKS,
        destructors::HOOKS,
        joining::HOOKS,
        names::HOOKS,
        new_threads::HOOKS,
        protection_keys::HOOKS,
        random::HOOKS,
        vfork::HOOKS,
        vfork::NAKED_HOOKS,
        yielding::HOOKS,
        futex::HOOKS,
        io::HOOKS,
        io::children::HOOKS,
        io::multiplexing::HOOKS,
        io::transfers::HOOKS,
        hand_off::HOOKS,
        process_start::HOOKS,
        sigaction::HOOKS,
        sleep::HOOKS,
        stack_bounds::HOOKS,
        signal_sensitive::HOOKS,
    ]
    .into_iter()
    .flatten()
    .copied()
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

/// Looks up the next definitions now, since that is not safe in a signal handler or a forked child.
extern "C" fn at_load() {
    sys::prepare();
    all().for_each(|hook| hook.next.resolve_both());
    // A function that this libc lacks has left a message, which is none of the program's.
    // SAFETY: the call has no contract.
    unsafe { libc::dlerror() };
    sys::prepare_barrier();
    MAIN_THREAD.store(Local::get().address(), Ordering::Relaxed);
    fork::install_handler();
    forking::install_handlers();
    debugger::prepare();
    if is_first(c"sigaltstack") {
        crate::stack::SignalStack::provide_for_main();
    }
}

/// Checks that calls really reach the hooks. In a shared library they go straight to libc.
pub(crate) fn check() -> Result<(), String> {
    // Also makes the linker keep the constructor.
    std::hint::black_box(&AT_LOAD);
    match all().find(|hook| !hook.is_in_call_path()) {
        Some(hook) => Err(format!(
            "calls to {} do not reach fescue's hook, as when it is part of a shared library",
            hook.next.name().to_string_lossy()
        )),
        None => Ok(()),
    }
}

/// Whether calls of one function reach its hook. Unlike [`check`], it serves while the program is loaded.
pub(crate) fn is_first(name: &std::ffi::CStr) -> bool {
    all().any(|hook| hook.next.name() == name && hook.is_first())
}

/// Sets `errno`, and returns what a failed call does.
fn fail<T: From<i8>>(error: c_int) -> T {
    nix::errno::Errno::set_raw(error);
    T::from(-1)
}
