//! Hooks for calls that cannot park and are known to block. They hand off the worker beforehand, and
//! do not leave that to the monitor. `next` gets each one's arguments unchanged.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libc::{addrinfo, c_char, c_int, c_uint, c_void, off_t, size_t, sockaddr, socklen_t, ssize_t};
use nix::errno::Errno;

use crate::scheduler::{self, blocking};
use crate::sys::{self, Nanos};
use crate::tuning::{BRIEF_CALL, BYTES_COPIED_PER_NANO};

/// Numbers that are this far apart share a guess.
const GUESSES: usize = 1 << 12;

static WAS_BRIEF: [AtomicBool; GUESSES] = [const { AtomicBool::new(false) }; GUESSES];

fn guess(descriptor: c_int) -> &'static AtomicBool {
    &WAS_BRIEF[descriptor as usize % GUESSES]
}

/// Whether the last timed call on `descriptor` waited for a device. There is no other way to know
/// that of a network's files, of `O_DIRECT` or of `fsync`. After a wrong guess the monitor steps in.
pub(super) fn is_slow(descriptor: c_int) -> bool {
    !guess(descriptor).load(Relaxed)
}

/// Makes a `call` that copies up to `length` bytes, and notes whether it took longer than that does.
pub(super) fn timed<R>(descriptor: c_int, length: usize, call: impl FnOnce() -> R) -> R {
    let began = sys::now();
    let result = call();
    let is_brief = sys::now() - began < BRIEF_CALL + length as Nanos / BYTES_COPIED_PER_NANO;
    if is_brief == is_slow(descriptor) {
        guess(descriptor).store(is_brief, Relaxed);
    }
    result
}

fn if_slow<R>(descriptor: c_int, length: usize, call: impl FnOnce() -> R) -> R {
    if !scheduler::can_switch() {
        call()
    } else if is_slow(descriptor) {
        blocking(|| timed(descriptor, length, call))
    } else {
        timed(descriptor, length, call)
    }
}

/// Most reads are from the cache, and timing those would show. So it begins once workers have blocked.
#[inline]
fn read_at(descriptor: c_int, length: usize, call: impl FnOnce() -> ssize_t) -> ssize_t {
    if scheduler::has_blocked_lately() { if_slow(descriptor, length, call) } else { call() }
}

hooks! {
    on_workers;

    fn pread(fd: c_int, buffer: *mut c_void, length: size_t, offset: off_t) -> ssize_t {
        // SAFETY: see the top of this file.
        read_at(fd, length, || unsafe { pread::next(fd, buffer, length, offset) })
    }

    fn pread64(fd: c_int, buffer: *mut c_void, length: size_t, offset: off_t) -> ssize_t {
        // SAFETY: see the top of this file.
        read_at(fd, length, || unsafe { pread64::next(fd, buffer, length, offset) })
    }

    fn fsync(fd: c_int) -> c_int {
        // SAFETY: see the top of this file.
        if_slow(fd, 0, || unsafe { fsync::next(fd) })
    }

    fn fdatasync(fd: c_int) -> c_int {
        // SAFETY: see the top of this file.
        if_slow(fd, 0, || unsafe { fdatasync::next(fd) })
    }

    fn syncfs(fd: c_int) -> c_int {
        // SAFETY: see the top of this file.
        if_slow(fd, 0, || unsafe { syncfs::next(fd) })
    }

    fn sync_file_range(fd: c_int, offset: off_t, length: off_t, flags: c_uint) -> c_int {
        // SAFETY: see the top of this file.
        if_slow(fd, 0, || unsafe { sync_file_range::next(fd, offset, length, flags) })
    }

    fn msync(start: *mut c_void, length: size_t, flags: c_int) -> c_int {
        // SAFETY: see the top of this file.
        let call = || unsafe { msync::next(start, length, flags) };
        if flags & libc::MS_SYNC == 0 { call() } else { if_slow(-1, 0, call) }
    }

    fn flock(fd: c_int, operation: c_int) -> c_int {
        // SAFETY: the call takes no pointers.
        let call = |operation: c_int| unsafe { flock::next(fd, operation) };
        if !scheduler::can_switch() || operation & (libc::LOCK_NB | libc::LOCK_UN) != 0 {
            return call(operation);
        }
        let before = Errno::last_raw();
        let result = call(operation | libc::LOCK_NB);
        if result == 0 || Errno::last() != Errno::EWOULDBLOCK {
            return result;
        }
        Errno::set_raw(before);
        blocking(|| call(operation))
    }

    fn getaddrinfo(host: *const c_char, service: *const c_char, hints: *const addrinfo, found: *mut *mut addrinfo) -> c_int {
        // SAFETY: by libc's contract `hints` is null or readable. See also the top of this file.
        unsafe {
            let call = || getaddrinfo::next(host, service, hints, found);
            let is_numeric = hints.as_ref().is_some_and(|hints| hints.ai_flags & libc::AI_NUMERICHOST != 0);
            if host.is_null() || is_numeric { call() } else { blocking(call) }
        }
    }

    fn getnameinfo(address: *const sockaddr, size: socklen_t, host: *mut c_char, host_room: socklen_t, service: *mut c_char, service_room: socklen_t, flags: c_int) -> c_int {
        // SAFETY: see the top of this file.
        let call = || unsafe { getnameinfo::next(address, size, host, host_room, service, service_room, flags) };
        if host.is_null() || flags & libc::NI_NUMERICHOST != 0 { call() } else { blocking(call) }
    }
}
