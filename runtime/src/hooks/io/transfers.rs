//! The hooks for socket and pipe calls that have no green form. A cancel still ends them.

use libc::{c_int, c_uint, mmsghdr, off_t, size_t, ssize_t, timespec};

use super::cancel::{CancelCheck, is_on_worker_or_cancellable};
use super::descriptor::Descriptor;
use crate::task::cancel::is_socket_or_pipe;

macro_rules! plain_calls {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty, on $descriptor:expr;)*) => {
        hooks! {only_if is_on_worker_or_cancellable; $(
            fn $name($($argument: $type),*) -> $result {
                // SAFETY: libc's function gets its caller's arguments unchanged.
                let call = || unsafe { $name::next($($argument),*) } as ssize_t;
                CancelCheck::on(Descriptor($descriptor)).plain(call) as $result
            }
        )*}
    };
}

plain_calls! {
    fn recvmmsg(socket: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, timeout: *mut timespec) -> c_int, on socket;
    fn sendmmsg(socket: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int, on socket;
    fn sendfile(sink: c_int, source: c_int, offset: *mut off_t, length: size_t) -> ssize_t, on waited_on(source, sink);
    fn sendfile64(sink: c_int, source: c_int, offset: *mut off_t, length: size_t) -> ssize_t, on waited_on(source, sink);
    fn splice(source: c_int, from: *mut off_t, sink: c_int, to: *mut off_t, length: size_t, flags: c_uint) -> ssize_t, on waited_on(source, sink);
}

fn waited_on(source: c_int, sink: c_int) -> c_int {
    if is_socket_or_pipe(source) { source } else { sink }
}
