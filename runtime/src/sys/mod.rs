//! What the runtime asks of the operating system.
//!
//! Nothing here goes through a hook, allocates or, where green threads run, touches `errno`.

use std::time::Duration;

#[cfg(green)]
pub(crate) mod epoll;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod portable;
#[cfg(green)]
pub(crate) mod probe;
#[cfg(green)]
pub(crate) mod raw;
#[cfg(green)]
pub(crate) mod signals;

#[cfg(target_os = "linux")]
pub(crate) use linux::{futex_wait, futex_wake, now, on_thread_exit, yield_processor};
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::{futex_wait, futex_wake, now, on_thread_exit, yield_processor};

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

pub(crate) fn deadline_after(timeout: Duration) -> Nanos {
    if timeout.is_zero() { AT_ONCE } else { now().saturating_add(nanos(timeout)) }
}

/// Adds the remedy to the system's refusal to start an OS thread.
pub(crate) fn explain_thread_error(error: std::io::Error) -> std::io::Error {
    let remedy = "raise the limit on threads (`ulimit -u`), on address space (`ulimit -v`) \
                        or on mappings (vm.max_map_count)";
    std::io::Error::new(error.kind(), format!("cannot start an OS thread: {error}; {remedy}"))
}

#[cfg(green)]
pub(crate) use raw::write_to_stderr;

#[cfg(not(green))]
pub(crate) fn write_to_stderr(text: &[u8]) {
    let _ = std::io::Write::write_all(&mut std::io::stderr(), text);
}

/// The time, even on a thread of an exploration, for which [`now`] is virtual.
pub(crate) fn real_now() -> Nanos {
    let _guard = crate::local::NoPreempt::new();
    now()
}

/// A clock that runs while the calling OS thread computes, or failing that, always.
pub(crate) fn own_effort() -> Nanos {
    #[cfg(green)]
    return probe::processor_time(raw::thread_id());
    #[cfg(not(green))]
    now()
}
