//! Asks the kernel what another OS thread of this process is doing.
//!
//! Only a thread with its own table of descriptors may ask, or it would take the program's numbers.

use std::io::Write;

use libc::{c_int, c_long};

use crate::arch::syscall;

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
