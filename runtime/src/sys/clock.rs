//! The real monotonic clock on Linux. Neither an exploration's virtual time nor a library that
//! shifts the clocks shows here.

use super::Nanos;
#[cfg(not(green))]
use libc::clock_gettime;

const NANOS_PER_SECOND: Nanos = 1_000_000_000;

#[cfg(green)]
pub(super) static CLOCK_GETTIME: super::NextDefinition =
    super::NextDefinition::new(c"clock_gettime");

/// libc's own `clock_gettime`, past our hook and any other library's.
///
/// # Safety
/// `time` must be writable.
#[cfg(green)]
#[inline]
unsafe fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> libc::c_int {
    // SAFETY: `time` is writable.
    unsafe { read_through(CLOCK_GETTIME.in_libc(), clock, time) }
}

/// `clock_gettime` as the program has it, but for our hook.
///
/// # Safety
/// `time` must be writable.
#[cfg(green)]
#[inline]
pub(crate) unsafe fn programs_clock(
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    // An allocator may ask the time while it starts, when looking the function up could allocate.
    let function =
        if CLOCK_GETTIME.is_resolved() { CLOCK_GETTIME.get() } else { std::ptr::null_mut() };
    // SAFETY: `time` is writable.
    unsafe { read_through(function, clock, time) }
}

/// # Safety
/// `function` must be null or a `clock_gettime`, and `time` writable.
#[cfg(green)]
#[inline]
unsafe fn read_through(
    function: *mut std::ffi::c_void,
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    type Function =
        unsafe extern "C-unwind" fn(libc::clockid_t, *mut libc::timespec) -> libc::c_int;
    // SAFETY: that is the function's signature, and either form writes one `timespec`.
    unsafe {
        if !function.is_null() {
            return std::mem::transmute::<*mut std::ffi::c_void, Function>(function)(clock, time);
        }
        match crate::arch::syscall(libc::SYS_clock_gettime, [clock as usize, time as usize]) {
            0 => 0,
            error => {
                nix::errno::Errno::set_raw(-error as libc::c_int);
                -1
            }
        }
    }
}

/// The real time at which the program's monotonic clock, which a library may shift, will show `time`.
#[cfg(green)]
#[inline]
pub(crate) fn from_programs_time(time: Nanos) -> Nanos {
    if !CLOCK_GETTIME.is_interposed() {
        return time;
    }
    let mut theirs = to_timespec(0);
    // SAFETY: `theirs` is writable.
    unsafe { programs_clock(libc::CLOCK_MONOTONIC, &mut theirs) };
    now().saturating_add(time.saturating_sub(from_timespec(theirs)))
}

/// A time beyond what 32 bits of seconds can hold is cut to that.
pub(crate) fn to_timespec(time: Nanos) -> libc::timespec {
    // SAFETY: the struct holds only integers, padding among them on some targets.
    let mut result: libc::timespec = unsafe { std::mem::zeroed() };
    result.tv_sec = (time / NANOS_PER_SECOND).min(i32::MAX as Nanos) as _;
    result.tv_nsec = (time % NANOS_PER_SECOND) as _;
    result
}

#[inline]
pub(super) fn from_timespec(time: libc::timespec) -> Nanos {
    time.tv_sec as Nanos * NANOS_PER_SECOND + time.tv_nsec as Nanos
}

#[inline]
pub(crate) fn now() -> Nanos {
    let mut time = to_timespec(0);
    // SAFETY: `time` is writable.
    unsafe { clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    from_timespec(time)
}

/// The processor time that an OS thread of this process has used, or zero if it has ended.
#[cfg(green)]
pub(crate) fn processor_time(os_thread: libc::c_int) -> Nanos {
    // The kernel's name for a thread's clock: the inverted id, "a thread", "scheduler time".
    let clock = (!os_thread << 3) | 4 | 2;
    let mut time = to_timespec(0);
    // SAFETY: `time` is writable.
    unsafe {
        crate::arch::syscall(libc::SYS_clock_gettime, [clock as usize, &raw mut time as usize])
    };
    from_timespec(time)
}
