//! The hook that gives the threads of an exploration its virtual time.

use libc::{c_int, clockid_t, timespec};

use crate::director::{self};
use crate::sys::raw;

hooks! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let virtual_time = director::with(|director| {
            // Allocators read the coarse clocks, at moments that differ from run to run.
            let which = [libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME].iter().position(|&c| c == clock)?;
            let (elapsed, began) = director.clock();
            Some(began[which].saturating_add(elapsed))
        })
        .flatten();
        // SAFETY: the caller passes a time to fill in. An allocator may do so while it starts, when
        // looking up the next definition could allocate.
        unsafe {
            if let Some(now) = virtual_time {
                time.write(timespec { tv_sec: (now / 1_000_000_000) as _, tv_nsec: (now % 1_000_000_000) as _ });
                0
            } else if clock_gettime::HOOK.is_resolved() {
                clock_gettime::next(clock, time)
            } else {
                match raw::syscall(libc::SYS_clock_gettime, [clock as usize, time as usize]) {
                    0 => 0,
                    error => super::fail(-error as c_int),
                }
            }
        }
    }
}
