//! The green forms of the `recv` and `send` families, tried with `MSG_DONTWAIT`.
//!
//! Only the attempt that moves the first byte carries an address or ancillary data.

use libc::{c_int, c_long, iovec, msghdr};

use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::remainder::{finish, is_partial};
use crate::hooks::io::waiter::{Direction, Waiter};

/// A read with one of these never waits for data.
const READS_AT_ONCE: c_int = libc::MSG_DONTWAIT | libc::MSG_OOB | libc::MSG_ERRQUEUE;

/// It waits for more than is there without taking any, which no event can announce.
const PEEKS_AT_ALL: c_int = libc::MSG_PEEK | libc::MSG_WAITALL;

/// A write with one of these never waits, or would mean something else if it were made in pieces.
const WRITES_AT_ONCE: c_int =
    libc::MSG_DONTWAIT | libc::MSG_OOB | libc::MSG_FASTOPEN | libc::MSG_ZEROCOPY;

/// Repeats `attempt`, to which it passes the flags, and then moves the rest of `buffers` if the
/// call is one that moves them all. It calls `buffers` only after an attempt has moved bytes.
///
/// # Safety
/// The buffers must be valid for `direction`.
#[inline]
unsafe fn transfer<'a>(
    socket: Descriptor,
    direction: Direction,
    flags: c_int,
    attempt: impl Fn(usize) -> c_long,
    buffers: impl FnOnce() -> &'a [iovec],
) -> Option<c_long> {
    let is_out = direction == Direction::Out;
    let at_once = if is_out { WRITES_AT_ONCE } else { READS_AT_ONCE };
    if flags & at_once != 0 || flags & PEEKS_AT_ALL == PEEKS_AT_ALL {
        return None;
    }
    let mut waiter = Waiter::new(socket, direction);
    let result =
        waiter.retry_until_ready(|| Some(attempt((flags | libc::MSG_DONTWAIT) as usize)))?;
    if result > 0 && (is_out || flags & libc::MSG_WAITALL != 0) {
        let buffers = buffers();
        if is_partial(result, buffers) && socket.option(libc::SO_TYPE) == Some(libc::SOCK_STREAM) {
            // SAFETY: the waiter has `direction`, for which the buffers are valid.
            return Some(unsafe { finish(&mut waiter, buffers, result, flags) });
        }
    }
    Some(result)
}

/// `recvfrom` or `sendto`, of which `address` is the last two arguments.
///
/// # Safety
/// The buffer must be valid for `direction`, and `address` valid as those two arguments.
#[inline]
pub(in crate::hooks::io) unsafe fn with_address(
    socket: Descriptor,
    direction: Direction,
    buffer: [iovec; 1],
    flags: c_int,
    address: [usize; 2],
) -> Option<c_long> {
    let number = if direction == Direction::In { libc::SYS_recvfrom } else { libc::SYS_sendto };
    let (start, length) = (buffer[0].iov_base as usize, buffer[0].iov_len);
    // SAFETY: `number` is the call for `direction`, and gets the caller's buffer and address.
    unsafe {
        let attempt =
            |flags: usize| socket.call(number, [start, length, flags, address[0], address[1]]);
        transfer(socket, direction, flags, attempt, || &buffer)
    }
}

/// `recvmsg` or `sendmsg`.
///
/// # Safety
/// `header`, and all that it points at, must be valid for the call that `direction` chooses.
pub(in crate::hooks::io) unsafe fn with_header(
    socket: Descriptor,
    direction: Direction,
    header: *const msghdr,
    flags: c_int,
) -> Option<c_long> {
    let is_in = direction == Direction::In;
    let number = if is_in { libc::SYS_recvmsg } else { libc::SYS_sendmsg };
    // SAFETY: the kernel gets the caller's header. Its list of buffers is read only after the
    // kernel has moved bytes through it, so it is not null.
    unsafe {
        // Ancillary data decides where such a read ends, by rules that only the kernel knows.
        if is_in && flags & libc::MSG_WAITALL != 0 && header.as_ref()?.msg_controllen > 0 {
            return None;
        }
        let attempt = |flags: usize| socket.call(number, [header as usize, flags]);
        let buffers = || std::slice::from_raw_parts((*header).msg_iov, (*header).msg_iovlen);
        transfer(socket, direction, flags, attempt, buffers)
    }
}
