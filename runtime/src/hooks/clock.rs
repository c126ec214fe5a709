//! The hook that gives the threads of an exploration its virtual time.

use libc::{c_int, clockid_t, timespec};

use crate::sys;
use crate::task::step;

hooks! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        // Not the coarse clocks, which allocators read at moments that differ from run to run.
        let which = [libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME].iter().position(|&one| one == clock);
        // SAFETY: the caller passes a time to fill in.
        unsafe {
            let Some(now) = which.and_then(step::virtual_time) else { return sys::clock::programs_clock(clock, time) };
            time.write(timespec { tv_sec: (now / 1_000_000_000) as _, tv_nsec: (now % 1_000_000_000) as _ });
        }
        0
    }
}
