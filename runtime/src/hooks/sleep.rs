//! The hooks for sleeping.
//!
//! A green thread's sleep is never cut short: a signal goes to an OS thread, not to it.

use std::time::Duration;

use libc::{c_int, c_uint, clockid_t, timespec, useconds_t};

use crate::park::block;
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::{self, Nanos};
use crate::task::Event;
use crate::task::step::{deadline_after, is_exploring};
use crate::task::wait_reason::{SLEEP, with_wait_reason};

/// `None` for a time that the kernel would refuse.
pub(super) fn deadline_of(time: &timespec, is_absolute: bool) -> Option<Nanos> {
    let nanos = u32::try_from(time.tv_nsec).ok().filter(|&nanos| nanos < 1_000_000_000)?;
    let time = Duration::new(u64::try_from(time.tv_sec).ok()?, nanos);
    Some(match is_absolute {
        false => deadline_after(time),
        true if is_exploring() => sys::nanos(time),
        true => sys::clock::from_programs_time(sys::nanos(time)),
    })
}

pub(super) fn park_until(deadline: Nanos) {
    with_wait_reason(&SLEEP, 0, None, None, || block(&Event::new(), deadline));
}

/// Parks a green thread until `deadline` and returns zero, or else leaves the call to libc.
fn sleep_or<R: From<u8>>(
    deadline: impl FnOnce() -> Option<Nanos>,
    in_libc: impl FnOnce() -> R,
) -> R {
    if scheduler::can_switch()
        && let Some(deadline) = deadline()
    {
        park_until(deadline);
        return R::from(0);
    }
    let _blocked = PreemptSignalBlock::before_wait();
    in_libc()
}

hooks! {
    parking;

    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int {
        let is_absolute = flags & libc::TIMER_ABSTIME != 0;
        // Setting the wall clock does not affect a relative sleep on it.
        let is_monotonic = clock == libc::CLOCK_MONOTONIC || (clock == libc::CLOCK_REALTIME && !is_absolute);
        // SAFETY: by libc's contract `time` is null or readable. `next` gets the arguments
        // unchanged.
        unsafe {
            let deadline = || deadline_of(time.as_ref().filter(|_| is_monotonic)?, is_absolute);
            sleep_or(deadline, || clock_nanosleep::next(clock, flags, time, left))
        }
    }

    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
        // SAFETY: by libc's contract `time` is null or readable. `next` gets the arguments
        // unchanged.
        unsafe { sleep_or(|| deadline_of(time.as_ref()?, false), || nanosleep::next(time, left)) }
    }

    fn usleep(micros: useconds_t) -> c_int {
        let deadline = || Some(deadline_after(Duration::from_micros(micros.into())));
        // SAFETY: the call has no contract.
        sleep_or(deadline, || unsafe { usleep::next(micros) })
    }

    fn sleep(seconds: c_uint) -> c_uint {
        let deadline = || Some(deadline_after(Duration::from_secs(seconds.into())));
        // SAFETY: the call has no contract.
        sleep_or(deadline, || unsafe { sleep::next(seconds) })
    }
}
