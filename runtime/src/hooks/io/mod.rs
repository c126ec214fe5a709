//! The hooks for sockets, pipes, files and children.
//!
//! A green thread tries its call in a form that cannot block, and parks until it is worth trying
//! again. That is the call's green form. Whatever cannot be done that way with the kernel's own
//! meaning is left to the plain call, which blocks the worker.
//!
//! # Pointer arguments
//!
//! By libc's contract, a hook's caller passes pointers that are valid for the lengths beside them
//! until the call returns: readable if data goes out through them, and writable if it comes in. A
//! green form needs no more, since it gives the same memory to the kernel in the same direction,
//! and keeps no pointer. `next` gets the arguments unchanged.

mod cancel;
pub(super) mod children;
mod descriptor;
pub(super) mod epoll_control;
mod green;
mod leader;
pub(super) mod multiplexing;
mod remainder;
pub(super) mod transfers;
mod waiter;

use std::io;

use libc::{c_int, c_long, c_void, iovec, msghdr, size_t, sockaddr, socklen_t, ssize_t};

use self::cancel::{CancelCheck, is_on_worker_or_cancellable};
use self::descriptor::Descriptor;
use self::green::{files, sockets};
use self::waiter::Direction::{In, Out};
use super::fail;
use super::registry::Hook;
use crate::config;
use crate::scheduler;
use crate::task::cancel::shielded;
use crate::task::step;

/// Reads `FESCUE_IO_HOOKS`, before there is any green thread.
pub(crate) fn configure_io() -> io::Result<()> {
    config::read_io_hooks()?;
    files::note_kernel_release();
    Ok(())
}

#[inline]
fn is_enabled() -> bool {
    // An exploration's clock is virtual, and the poller's deadlines are real.
    scheduler::can_switch() && !step::is_exploring() && config::has_io_hooks()
}

/// Makes a call in its `green` form if that is possible, and else in its `plain` one.
#[inline(always)]
fn dispatch(
    hook: &Hook,
    cancel: CancelCheck,
    green: impl FnOnce() -> Option<c_long>,
    plain: impl FnOnce() -> ssize_t,
) -> ssize_t {
    // The green form would bypass another library's definition.
    if is_enabled()
        && !hook.next.is_interposed()
        && let Some(result) = green()
    {
        return if result < 0 { fail(-result as c_int) } else { result as ssize_t };
    }
    cancel.plain(plain)
}

fn one_buffer(start: *const c_void, length: size_t) -> [iovec; 1] {
    [iovec { iov_base: start.cast_mut(), iov_len: length }]
}

hooks! {
    only_if is_on_worker_or_cancellable;

    fn read(fd: c_int, buffer: *mut c_void, length: size_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &read::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || files::read(Descriptor(fd), &one_buffer(buffer, length)),
                move || read::next(fd, buffer, length),
            )
        }
    }

    fn readv(fd: c_int, buffers: *const iovec, count: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &readv::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || files::read(Descriptor(fd), files::buffer_list(buffers, count)?),
                move || readv::next(fd, buffers, count),
            )
        }
    }

    fn write(fd: c_int, buffer: *const c_void, length: size_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &write::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || files::write(Descriptor(fd), &one_buffer(buffer, length)),
                move || write::next(fd, buffer, length),
            )
        }
    }

    fn writev(fd: c_int, buffers: *const iovec, count: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &writev::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || files::write(Descriptor(fd), files::buffer_list(buffers, count)?),
                move || writev::next(fd, buffers, count),
            )
        }
    }

    fn recv(fd: c_int, buffer: *mut c_void, length: size_t, flags: c_int) -> ssize_t {
        if cancel::is_outcome_of_exec(Descriptor(fd), length) {
            // SAFETY: the arguments are unchanged.
            return shielded(|| unsafe { recv(fd, buffer, length, flags) });
        }
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &recv::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_address(Descriptor(fd), In, one_buffer(buffer, length), flags, [0, 0]),
                move || recv::next(fd, buffer, length, flags),
            )
        }
    }

    fn recvfrom(fd: c_int, buffer: *mut c_void, length: size_t, flags: c_int, from: *mut sockaddr, size: *mut socklen_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &recvfrom::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_address(Descriptor(fd), In, one_buffer(buffer, length), flags, [from as usize, size as usize]),
                move || recvfrom::next(fd, buffer, length, flags, from, size),
            )
        }
    }

    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &recvmsg::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_header(Descriptor(fd), In, message, flags),
                move || recvmsg::next(fd, message, flags),
            )
        }
    }

    fn send(fd: c_int, buffer: *const c_void, length: size_t, flags: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &send::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_address(Descriptor(fd), Out, one_buffer(buffer, length), flags, [0, 0]),
                move || send::next(fd, buffer, length, flags),
            )
        }
    }

    fn sendto(fd: c_int, buffer: *const c_void, length: size_t, flags: c_int, to: *const sockaddr, size: socklen_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &sendto::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_address(Descriptor(fd), Out, one_buffer(buffer, length), flags, [to as usize, size as usize]),
                move || sendto::next(fd, buffer, length, flags, to, size),
            )
        }
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &sendmsg::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || sockets::with_header(Descriptor(fd), Out, message, flags),
                move || sendmsg::next(fd, message, flags),
            )
        }
    }

    fn accept(fd: c_int, peer: *mut sockaddr, size: *mut socklen_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &accept::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || green::accept::accept(Descriptor(fd), peer, size, 0),
                move || accept::next(fd, peer, size) as ssize_t,
            ) as c_int
        }
    }

    fn accept4(fd: c_int, peer: *mut sockaddr, size: *mut socklen_t, flags: c_int) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &accept4::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || green::accept::accept(Descriptor(fd), peer, size, flags),
                move || accept4::next(fd, peer, size, flags) as ssize_t,
            ) as c_int
        }
    }

    fn connect(fd: c_int, peer: *const sockaddr, size: socklen_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(
                &connect::HOOK,
                CancelCheck::on(Descriptor(fd)),
                move || green::connect::connect(Descriptor(fd), peer, size),
                move || connect::next(fd, peer, size) as ssize_t,
            ) as c_int
        }
    }

    // C that is compiled with `_FORTIFY_SOURCE` calls these, and libc's own go round the hooks. An
    // overflow is left to libc to report.

    fn __read_chk(fd: c_int, buffer: *mut c_void, length: size_t, room: size_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe { if length <= room { read(fd, buffer, length) } else { __read_chk::next(fd, buffer, length, room) } }
    }

    fn __recv_chk(fd: c_int, buffer: *mut c_void, length: size_t, room: size_t, flags: c_int) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            if length <= room { recv(fd, buffer, length, flags) } else { __recv_chk::next(fd, buffer, length, room, flags) }
        }
    }

    fn __recvfrom_chk(fd: c_int, buffer: *mut c_void, length: size_t, room: size_t, flags: c_int, from: *mut sockaddr, size: *mut socklen_t) -> ssize_t {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            if length <= room {
                recvfrom(fd, buffer, length, flags, from, size)
            } else {
                __recvfrom_chk::next(fd, buffer, length, room, flags, from, size)
            }
        }
    }
}
