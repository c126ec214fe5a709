//! What the runtime asks of the operating system.
//!
//! Nothing here goes through one of the runtime's hooks: a call that is hooked is made by
//! instruction or through the next definition, and the others through nix. Only `unwind`,
//! `on_thread_exit`, `OsThread` and the functions that build an error allocate.

mod at_exit;
#[cfg(target_os = "linux")]
pub(crate) mod clock;
#[cfg(green)]
pub(crate) mod epoll;
#[cfg(green)]
mod errno;
#[cfg(target_os = "linux")]
mod futex;
#[cfg(green)]
pub(crate) mod interrupter;
#[cfg(green)]
pub(crate) mod limits;
#[cfg(green)]
pub(crate) mod memory;
#[cfg(green)]
pub(crate) mod modules;
#[cfg(green)]
mod next;
mod os_only;
#[cfg(green)]
mod os_thread;
pub(crate) mod own_file;
#[cfg(not(target_os = "linux"))]
mod portable;
pub(crate) mod process;
mod processors;
#[cfg(green)]
pub(crate) mod procfs;
#[cfg(green)]
pub(crate) mod random;
#[cfg(green)]
pub(crate) mod signals;
#[cfg(green)]
mod std_start;
#[cfg(green)]
mod stderr;
#[cfg(green)]
mod thread;
#[cfg(target_os = "linux")]
mod thread_exit;
#[cfg(green)]
pub(crate) mod unwind;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicPtr;
use std::time::Duration;

pub use self::os_only::with_os_threads;
pub(crate) use at_exit::at_exit;
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::{futex_wait, futex_wake, now, on_thread_exit, yield_processor};
pub(crate) use processors::processors;
#[cfg(target_os = "linux")]
pub(crate) use {
    clock::now,
    futex::{futex_wait, futex_wake, yield_processor},
    thread_exit::on_thread_exit,
};
#[cfg(green)]
pub(crate) use {
    clock::processor_time,
    errno::{failure, keeping_errno},
    next::NextDefinition,
    os_only::wants_os_threads,
    os_thread::OsThread,
    std_start::StdStart,
    stderr::write_to_stderr,
    thread::{
        barrier_on_all_threads, exit_os_thread, has_children, keep_only_descriptors,
        prepare_barrier, reduce_timer_slack, request_short_kernel_slice, run_only_when_idle,
        thread_id,
    },
};

/// A time on the monotonic clock, or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

/// The deadline of a wait without one.
pub(crate) const NEVER: Nanos = Nanos::MAX;

/// The deadline of a wait that must not block.
pub(crate) const AT_ONCE: Nanos = 0;

/// The length of `duration`; one too long to count never ends.
pub(crate) fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

/// Blocks the OS thread until `deadline`, or less long if a signal comes.
pub(crate) fn sleep_until(deadline: Nanos) {
    futex_wait(&AtomicPtr::<()>::default(), 0, deadline);
}

/// Does what cannot be done later, in a signal handler or a forked child. Called once, at load.
#[cfg(green)]
pub(crate) fn prepare() {
    clock::CLOCK_GETTIME.resolve_both();
    signals::SIGACTION.resolve();
    keeping_errno(process::prepare);
}

/// Adds the remedy to the system's refusal to start an OS thread.
pub(crate) fn explain_thread_error(error: std::io::Error) -> std::io::Error {
    #[cfg(green)]
    let limit = limits::on_threads();
    #[cfg(not(green))]
    let limit: Option<String> = None;
    let remedy = limit.as_deref().unwrap_or(
        "raise the limit on threads (`ulimit -u`, or the control group's pids.max), on address space \
         (`ulimit -v`) or on mappings (vm.max_map_count)",
    );
    std::io::Error::new(error.kind(), format!("cannot start an OS thread: {error}; {remedy}"))
}

#[cfg(not(green))]
pub(crate) fn write_to_stderr(text: &[u8]) {
    let _ = std::io::Write::write_all(&mut std::io::stderr(), text);
}

/// A clock that runs while the calling OS thread computes, or failing that, always.
pub(crate) fn own_processor_time() -> Nanos {
    #[cfg(green)]
    return processor_time(thread_id());
    #[cfg(not(green))]
    now()
}

/// Runs `work`, and ends the process if it panics.
#[inline]
pub(crate) fn without_unwinding<R>(work: impl FnOnce() -> R) -> R {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_payload| std::process::abort())
}

/// Runs a subscriber's or another user's code on a thread of the runtime's, which must go on.
pub(crate) fn ignoring_panic(work: impl FnOnce()) {
    // Dropping the payload could panic too.
    std::mem::forget(catch_unwind(AssertUnwindSafe(work)));
}
