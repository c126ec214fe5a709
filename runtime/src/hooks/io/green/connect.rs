//! The green form of `connect`, which has no flag that keeps it from blocking.
//!
//! The socket is made non-blocking for the length of one system call, during which the thread
//! neither parks nor is preempted. It ends in the state in which the blocking call would leave it.

use libc::{c_long, sockaddr, socklen_t};

use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::waiter::{Direction, NextStep, WOULD_BLOCK, Waiter};
use crate::scheduler::PreemptSignalBlock;
use crate::sys::failure;

/// # Safety
/// `peer` must be readable for `size` bytes.
pub(in crate::hooks::io) unsafe fn connect(
    socket: Descriptor,
    peer: *const sockaddr,
    size: socklen_t,
) -> Option<c_long> {
    let mut waiter = Waiter::new(socket, Direction::Out);
    // The others connect at once, and may be in use by threads that would notice the flag.
    let has_handshake =
        matches!(socket.option(libc::SO_TYPE)?, libc::SOCK_STREAM | libc::SOCK_SEQPACKET);
    if !has_handshake || !waiter.is_blocking() {
        return None;
    }
    loop {
        let result = {
            let _blocked = PreemptSignalBlock::if_on_worker();
            // Asked afresh, since the program may have changed the mode while we waited.
            let is_blocking = Waiter::new(socket, Direction::Out).is_blocking();
            socket.set_blocking(false);
            // SAFETY: the kernel only reads `size` bytes at `peer`.
            let result = unsafe { socket.call(libc::SYS_connect, [peer as usize, size as usize]) };
            socket.set_blocking(is_blocking);
            result
        };
        if result == failure(libc::EINPROGRESS) || result == failure(libc::EALREADY) {
            return await_handshake(&mut waiter, result);
        }
        // No event says that there is room again in a Unix listener's backlog.
        let is_backlog_full = result == WOULD_BLOCK && waiter.is_unix_socket();
        if !is_backlog_full {
            return Some(result);
        } else if let NextStep::GiveUp(result) = waiter.pause() {
            return Some(result);
        }
    }
}

/// After a handshake that succeeds, the plain call returns at once and marks the socket connected.
fn await_handshake(waiter: &mut Waiter, on_timeout: c_long) -> Option<c_long> {
    let socket = waiter.descriptor;
    let mut ready = 0;
    let outcome = waiter.retry_until_ready(|| {
        ready = socket.ready_for(libc::POLLOUT);
        Some(if ready == 0 { WOULD_BLOCK } else { 0 })
    })?;
    if outcome != 0 {
        return Some(if outcome == WOULD_BLOCK { on_timeout } else { outcome });
    } else if ready & libc::POLLHUP == 0 {
        return None;
    }
    // The plain call will not do here: after a `shutdown` it would start another handshake.
    let error = socket.option(libc::SO_ERROR).filter(|&error| error != 0)?;
    let unspecified = sockaddr { sa_family: libc::AF_UNSPEC as u16, sa_data: [0; 14] };
    // SAFETY: the kernel only reads the address, which makes the socket fit to connect again.
    unsafe {
        socket.call(libc::SYS_connect, [&raw const unspecified as usize, size_of::<sockaddr>()])
    };
    Some(failure(error))
}
