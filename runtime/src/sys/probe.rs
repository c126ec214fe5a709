//! Asks the kernel what another OS thread of this process is doing.
//!
//! Files are opened for one read only: a program may close descriptors that it does not know.

use std::io::Write;

use libc::{c_int, c_long};

use super::Nanos;
use super::raw::syscall;

/// The processor time that `thread` has used, or zero if it has ended.
pub(crate) fn processor_time(thread: c_int) -> Nanos {
    // The kernel's name for a thread's clock: the inverted id, "a thread", "scheduler time".
    let clock = (!thread << 3) | 4 | 2;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    unsafe { syscall(libc::SYS_clock_gettime, [clock as usize, &raw mut time as usize]) };
    time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos
}

/// Whether `thread` waits for something other than a processor; `None` without `/proc`.
pub(crate) fn is_asleep(thread: c_int) -> Option<bool> {
    let mut buffer: [u8; 64] = [0; 64];
    let stat = read_proc(thread, "stat", &mut buffer)?;
    // The state follows the name, which may itself hold brackets.
    let name_end = stat.iter().rposition(|&byte| byte == b')')?;
    Some(matches!(stat.get(name_end + 2)?, b'S' | b'D'))
}

/// The system call that `thread` is in, or -1 for none; `None` without `/proc`.
pub(crate) fn system_call(thread: c_int) -> Option<c_long> {
    let mut buffer: [u8; 8] = [0; 8];
    let line = str::from_utf8(read_proc(thread, "syscall", &mut buffer)?).ok()?;
    Some(line.split(' ').next()?.parse().unwrap_or(-1))
}

fn read_proc<'a>(thread: c_int, file: &str, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut path: [u8; 48] = [0; 48];
    write!(&mut path[..], "/proc/self/task/{thread}/{file}\0").ok()?;
    let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
    // SAFETY: the path ends in a zero, `buffer` is writable, and the descriptor is ours alone.
    let length = unsafe {
        let opened =
            syscall(libc::SYS_openat, [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags]);
        let descriptor = usize::try_from(opened).ok()?;
        let length =
            syscall(libc::SYS_read, [descriptor, buffer.as_mut_ptr() as usize, buffer.len()]);
        syscall(libc::SYS_close, [descriptor]);
        length
    };
    buffer.get(..usize::try_from(length).ok()?)
}
