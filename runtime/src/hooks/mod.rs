//! The libc functions that this crate defines itself, so that the linker binds std and every other
//! crate to them. On a green thread they park it, and not its worker. Anywhere else, a forked child
//! and a signal handler included, they call the next definition, which keeps cancellation points,
//! sanitizers and `LD_PRELOAD` working.

#[macro_use]
mod next;

mod clock;
mod futex;
mod io;
mod sigaction;
mod sleep;
mod stack_bounds;
mod uninterrupted;

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering};

pub(crate) use io::configure_io;
pub(crate) use sigaction::real_sigaction;

use self::next::Hook;
use crate::park::table;
use crate::{scheduler, signal};

fn all() -> impl Iterator<Item = &'static Hook> {
    [
        clock::HOOKS,
        futex::HOOKS,
        io::HOOKS,
        sigaction::HOOKS,
        sleep::HOOKS,
        stack_bounds::HOOKS,
        uninterrupted::HOOKS,
    ]
    .into_iter()
    .flatten()
    .copied()
}

/// Whether green threads may exist.
static ACTIVE: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

/// Looks up the next definitions now, since that is not safe in a signal handler or a forked child.
extern "C" fn at_load() {
    all().for_each(Hook::resolve);
    crate::identity::MAIN_MARK.store(crate::label::own_mark(), Ordering::Relaxed);
    // SAFETY: the handler makes only raw system calls and `sigaction`.
    unsafe { libc::pthread_atfork(None, None, Some(in_forked_child)) };
}

unsafe extern "C" fn in_forked_child() {
    // SAFETY: a child has one thread.
    unsafe {
        table::forget_all_waiters();
        crate::park::os_waits::forget_all();
    }
    crate::inspect::standstill::FOREIGN_WAITERS.store(0, Ordering::Relaxed);
    scheduler::forget_staff();
    if ACTIVE.swap(false, Ordering::Relaxed) {
        scheduler::home_thread_pointer().into_iter().for_each(crate::tls::forget_worker);
        scheduler::orphan();
        signal::give_back_in_child();
    }
}

/// Checks that calls really reach the hooks. In a shared library they go straight to libc.
pub(crate) fn check() -> Result<(), String> {
    // Also makes the linker keep the constructor.
    std::hint::black_box(&AT_LOAD);
    match all().find(|hook| !hook.is_in_call_path()) {
        Some(hook) => Err(format!(
            "calls to {} do not reach fescue's hook, as when it is part of a shared library",
            hook.name.to_string_lossy()
        )),
        None => Ok(()),
    }
}

pub(crate) fn activate() {
    ACTIVE.store(true, Ordering::SeqCst);
}

/// Sets `errno`, and returns what a failed call does.
fn fail<T: From<i8>>(error: c_int) -> T {
    // SAFETY: it is the calling thread's own.
    unsafe { *libc::__errno_location() = error };
    T::from(-1)
}
