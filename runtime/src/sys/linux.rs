//! Time, futexes and thread exit on Linux.

use std::ffi::c_void;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;

#[cfg(green)]
use super::raw::syscall;
use super::{NEVER, Nanos};

const NANOS_PER_SECOND: Nanos = 1_000_000_000;

/// Without green threads there are no hooks to avoid.
#[cfg(not(green))]
unsafe fn syscall(number: libc::c_long, arguments: [usize; 6]) {
    let [a, b, c, d, e, f] = arguments;
    // SAFETY: the caller vouches for the call.
    unsafe { libc::syscall(number, a, b, c, d, e, f) };
}

fn zero_time() -> libc::timespec {
    // SAFETY: the struct holds only integers, padding among them on some targets.
    unsafe { std::mem::zeroed() }
}

#[inline]
pub(crate) fn now() -> Nanos {
    let mut time = zero_time();
    // SAFETY: `time` is writable, and this clock always exists.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as Nanos * NANOS_PER_SECOND + time.tv_nsec as Nanos
}

/// Blocks the OS thread while `word` holds `expected`, until `deadline`. May return early.
pub(crate) fn futex_wait(word: &AtomicU32, expected: u32, deadline: Nanos) {
    let mut time = zero_time();
    time.tv_sec = (deadline / NANOS_PER_SECOND).min(i32::MAX as Nanos) as _;
    time.tv_nsec = (deadline % NANOS_PER_SECOND) as _;
    let timeout: *const libc::timespec = if deadline == NEVER { ptr::null() } else { &time };
    let operation = (libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG) as usize;
    let (address, any) = (word.as_ptr() as usize, u32::MAX as usize);
    // SAFETY: the kernel only reads the word and the timeout, which outlive the call.
    unsafe {
        syscall(libc::SYS_futex, [address, operation, expected as usize, timeout as usize, 0, any])
    };
}

/// Wakes the OS thread that waits on `word`, which may have been freed.
pub(crate) fn futex_wake(word: *const AtomicU32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: a private wake uses the address only as a name.
    unsafe { syscall(libc::SYS_futex, [word as usize, operation, 1, 0, 0, 0]) };
}

pub(crate) fn yield_processor() {
    #[cfg(green)]
    // SAFETY: the call takes no arguments.
    unsafe {
        syscall(libc::SYS_sched_yield, []);
    }
    #[cfg(not(green))]
    std::thread::yield_now();
}

/// Runs `farewell` when this thread ends, after the destructors of its `thread_local!` values.
pub(crate) fn on_thread_exit(farewell: fn()) {
    unsafe extern "C" fn run(farewell: *mut c_void) {
        // SAFETY: the key holds nothing but a `fn()`.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(farewell)() }
    }
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let key = KEY.get_or_init(|| {
        let mut key: libc::pthread_key_t = 0;
        // SAFETY: `key` is writable.
        (unsafe { libc::pthread_key_create(&mut key, Some(run)) } == 0).then_some(key)
    });
    if let Some(key) = *key {
        // SAFETY: the key exists, and is never deleted.
        unsafe { libc::pthread_setspecific(key, farewell as *const c_void) };
    }
}
