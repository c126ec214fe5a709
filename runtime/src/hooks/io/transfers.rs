//! The hooks for socket and pipe calls that have no green form. A cancel still ends them.

use libc::{c_int, c_uint, mmsghdr, off_t, size_t, ssize_t, timespec};

use super::cancel::{CancelCheck, is_on_worker_or_cancellable};
use super::descriptor::Descriptor;
use crate::task::cancel::{cancel_reason, is_socket_or_pipe};

/// Costs a system call, which is little beside such a copy.
fn on_either(source: c_int, sink: c_int) -> CancelCheck {
    CancelCheck::on(Descriptor(if is_socket_or_pipe(source) { source } else { sink }))
}

hooks! {
    only_if is_on_worker_or_cancellable;

    fn recvmmsg(socket: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, timeout: *mut timespec) -> c_int {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        let call = || unsafe { recvmmsg::next(socket, messages, count, flags, timeout) } as ssize_t;
        let received = CancelCheck::on(Descriptor(socket)).plain(call);
        if (1..count as ssize_t).contains(&received) && cancel_reason().is_some() {
            // The kernel has kept the interruption as an error for the socket's next call. This clears it.
            Descriptor(socket).option(libc::SO_ERROR);
        }
        received as c_int
    }

    fn sendmmsg(socket: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        CancelCheck::on(Descriptor(socket)).plain(|| unsafe { sendmmsg::next(socket, messages, count, flags) } as ssize_t) as c_int
    }

    fn sendfile(sink: c_int, source: c_int, offset: *mut off_t, length: size_t) -> ssize_t {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        on_either(source, sink).plain(|| unsafe { sendfile::next(sink, source, offset, length) })
    }

    fn sendfile64(sink: c_int, source: c_int, offset: *mut off_t, length: size_t) -> ssize_t {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        on_either(source, sink).plain(|| unsafe { sendfile64::next(sink, source, offset, length) })
    }

    fn splice(source: c_int, from: *mut off_t, sink: c_int, to: *mut off_t, length: size_t, flags: c_uint) -> ssize_t {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        on_either(source, sink).plain(|| unsafe { splice::next(source, from, sink, to, length, flags) })
    }
}
