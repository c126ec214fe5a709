//! Finishes a call that has moved some of its bytes, where the blocking form would move them all.
//!
//! From here on the result is a count. An error only ends the call early, and is left for the next.

use libc::{c_int, c_long, iovec, msghdr};

use super::cancel::CancelCheck;
use super::descriptor::Descriptor;
use super::waiter::{Direction, NextStep, WOULD_BLOCK, Waiter};
use crate::scheduler::PreemptSignalBlock;
use crate::sys::failure;

#[inline]
pub(super) fn total(buffers: &[iovec]) -> usize {
    buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.iov_len))
}

/// Whether a call that returned `result` has filled or emptied only part of `buffers`.
#[inline]
pub(super) fn is_partial(result: c_long, buffers: &[iovec]) -> bool {
    result > 0 && (result as usize) < total(buffers)
}

/// The caller's buffers, less the bytes that have been moved. The caller's list is never changed.
pub(super) struct Remainder<'a> {
    /// The rest of a buffer that has been begun, or else an empty one.
    begun: iovec,
    untouched: &'a [iovec],
    pub(super) moved: c_long,
}

impl<'a> Remainder<'a> {
    pub(super) fn new(buffers: &'a [iovec], moved: c_long) -> Remainder<'a> {
        let begun = iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        let mut remainder = Remainder { begun, untouched: buffers, moved: 0 };
        remainder.advance(moved);
        remainder
    }

    /// The buffers for the next system call, if anything is left.
    pub(super) fn next(&self) -> Option<&[iovec]> {
        let is_begun = self.begun.iov_len > 0;
        Some(if is_begun { std::slice::from_ref(&self.begun) } else { self.untouched })
            .filter(|buffers| total(buffers) > 0)
    }

    pub(super) fn advance(&mut self, count: c_long) {
        self.moved += count;
        let mut count = count as usize;
        while count > self.begun.iov_len
            && let Some((first, others)) = self.untouched.split_first()
        {
            count -= self.begun.iov_len;
            (self.begun, self.untouched) = (*first, others);
        }
        self.begun.iov_base = self.begun.iov_base.wrapping_byte_add(count);
        self.begun.iov_len = self.begun.iov_len.saturating_sub(count);
    }
}

/// `recvmsg` or `sendmsg` with neither an address nor ancillary data.
///
/// # Safety
/// The buffers must be valid for that call.
pub(super) unsafe fn on_socket(
    socket: Descriptor,
    direction: Direction,
    buffers: &[iovec],
    flags: c_int,
) -> c_long {
    let is_in = direction == Direction::In;
    // SAFETY: all zeros is an empty header, and the caller vouches for the buffers.
    unsafe {
        if let [one] = buffers {
            // These are quicker, having no header to copy.
            let number = if is_in { libc::SYS_recvfrom } else { libc::SYS_sendto };
            return socket.call(number, [one.iov_base as usize, one.iov_len, flags as usize]);
        }
        let mut header: msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (buffers.as_ptr().cast_mut(), buffers.len());
        let number = if is_in { libc::SYS_recvmsg } else { libc::SYS_sendmsg };
        socket.call(number, [&raw mut header as usize, flags as usize])
    }
}

/// `preadv2` or `pwritev2` at the descriptor's own position.
///
/// # Safety
/// The buffers must be valid for that call.
pub(super) unsafe fn on_file(
    file: Descriptor,
    direction: Direction,
    buffers: &[iovec],
    flags: c_int,
) -> c_long {
    let number = if direction == Direction::In { libc::SYS_preadv2 } else { libc::SYS_pwritev2 };
    // SAFETY: the kernel gets the slice with its own length, and the buffers suit the direction.
    unsafe {
        file.call(number, [buffers.as_ptr() as usize, buffers.len(), usize::MAX, 0, flags as usize])
    }
}

/// Moves what is left of `buffers` after `moved` bytes, and returns the count for the whole call.
/// `flags` are the call's, if it is on a socket.
///
/// # Safety
/// The buffers must be valid for the waiter's direction.
#[cold]
pub(super) unsafe fn finish(
    waiter: &mut Waiter,
    buffers: &[iovec],
    moved: c_long,
    flags: c_int,
) -> c_long {
    let mut remainder = Remainder::new(buffers, moved);
    let mut must_wait = true;
    waiter.note_progress();
    while let Some(buffers_left) = remainder.next() {
        let next_step = if must_wait { waiter.wait() } else { NextStep::Retry };
        if matches!(next_step, NextStep::GiveUp(_)) || would_take_error(waiter) {
            break;
        }
        // SAFETY: what is left lies within the caller's buffers, and the direction is the same.
        let mut result =
            unsafe { transfer_once(waiter, buffers_left, flags, next_step == NextStep::Block) };
        // Once a pipe has been spliced, it can no longer be tried without blocking.
        if result == failure(libc::EOPNOTSUPP) {
            // SAFETY: the failed attempt moved nothing, so the same buffers are still left.
            result = unsafe { transfer_once(waiter, buffers_left, flags, true) };
        }
        must_wait = result == WOULD_BLOCK || is_partial(result, buffers_left);
        if result > 0 {
            remainder.advance(result);
            waiter.note_progress();
        }
        if result != WOULD_BLOCK && (result <= 0 || (must_wait && next_step == NextStep::Block)) {
            break;
        }
    }
    remainder.moved
}

/// TCP reports a reset once, and not to a call that has moved bytes. So such a call must stop
/// short of the attempt that would clear it.
fn would_take_error(waiter: &mut Waiter) -> bool {
    waiter.is_blocking_socket()
        && !waiter.is_unix_socket()
        && waiter.descriptor.ready_for(0) & libc::POLLHUP != 0
        && (waiter.direction == Direction::Out || !waiter.descriptor.has_unread_bytes())
}

/// # Safety
/// The buffers must be valid for the waiter's direction.
unsafe fn transfer_once(
    waiter: &mut Waiter,
    buffers_left: &[iovec],
    flags: c_int,
    may_block: bool,
) -> c_long {
    let _blocked = may_block.then(PreemptSignalBlock::if_on_worker).flatten();
    let unless_blocking = |flag: c_int| {
        if may_block { 0 } else { flag }
    };
    let (descriptor, direction) = (waiter.descriptor, waiter.direction);
    // A write that has moved bytes raises `SIGPIPE` on a pipe, but not on a socket.
    let quiet = if direction == Direction::Out { libc::MSG_NOSIGNAL } else { 0 };
    // SAFETY: both calls get the waiter's direction, for which the buffers are valid.
    let mut transfer = || unsafe {
        if waiter.is_blocking_socket() {
            let flags = flags | quiet | unless_blocking(libc::MSG_DONTWAIT);
            on_socket(descriptor, direction, buffers_left, flags)
        } else {
            on_file(descriptor, direction, buffers_left, unless_blocking(libc::RWF_NOWAIT))
        }
    };
    if may_block { CancelCheck::on(descriptor).raw(transfer) } else { transfer() }
}
