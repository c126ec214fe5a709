//! Reads and writes on TCP and Unix stream sockets mean what the kernel's do.

use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::{EAGAIN, ECONNRESET, EPIPE, MSG_DONTWAIT, MSG_PEEK, MSG_WAITALL};

use crate::differential::*;
use crate::sockets::*;

/// [`both_give`] on a fresh pair of each kind.
#[track_caller]
pub fn streams_give<T: std::fmt::Debug + PartialEq + Send + Clone>(
    expected: T,
    case: impl Fn(&TcpStream, &TcpStream) -> T + Sync,
) {
    for make in STREAM_PAIRS {
        both_give(expected.clone(), || {
            let (near, far) = make();
            case(&near, &far)
        });
    }
}

#[test]
fn a_read_waits_for_data_and_then_for_the_end() {
    streams_give([text("one"), text("two"), text("")], |near, far| {
        near.set_read_timeout(Some(AGES)).unwrap();
        [
            until(|| read_text(near), || send(far, b"one", 0)),
            until(|| read_text(as_file(near)), || send(far, b"two", 0)),
            until(|| read_text(near), || far.shutdown(Shutdown::Write)),
        ]
    });
}

#[test]
fn a_vectored_read_waits_and_fills_its_buffers_in_order() {
    streams_give((Ok(4), *b"ab", *b"cd\0"), |near, far| {
        let read = || {
            let (mut first, mut second) = ([0; 2], [0; 3]);
            let buffers = &mut [IoSliceMut::new(&mut first), IoSliceMut::new(&mut second)];
            (outcome({ near }.read_vectored(buffers)), first, second)
        };
        until(read, || send(far, b"abcd", 0))
    });
}

#[test]
fn a_read_times_out_with_eagain() {
    streams_give([Err(EAGAIN), Err(EAGAIN)], |near, _| {
        near.set_read_timeout(Some(MOMENT)).unwrap();
        [after_timeout(|| read_text(near)), after_timeout(|| read_text(as_file(near)))]
    });
}

#[test]
fn a_write_times_out_with_its_count_or_else_with_eagain() {
    streams_give((true, EAGAIN), |mut near, _| {
        near.set_write_timeout(Some(MOMENT)).unwrap();
        let bytes = pattern(FLOOD);
        let count = after_timeout(|| near.write(&bytes)).unwrap();
        let error = std::iter::repeat_with(|| outcome(near.write(&bytes))).find_map(Result::err);
        (0 < count && count < FLOOD, error.unwrap())
    });
}

#[test]
fn a_nonblocking_socket_never_waits() {
    streams_give((Err(EAGAIN), Err(EAGAIN), true, true), |mut near, _| {
        near.set_nonblocking(true).unwrap();
        let is_short = near.write(&pattern(FLOOD)).unwrap() < FLOOD;
        (read_text(near), read_text(as_file(near)), is_short, is_nonblocking(near))
    });
}

#[test]
fn msg_dontwait_never_waits_on_a_blocking_socket() {
    streams_give((Err(EAGAIN), true), |near, _| {
        (recv(near, 8, MSG_DONTWAIT), send(near, &pattern(FLOOD), MSG_DONTWAIT).unwrap() < FLOOD)
    });
}

#[test]
fn a_peek_waits_and_takes_nothing() {
    streams_give((text("seen"), text("seen")), |near, far| {
        (until(|| recv(near, 8, MSG_PEEK), || send(far, b"seen", 0)), read_text(near))
    });
}

#[test]
fn msg_waitall_waits_for_every_byte_and_takes_no_more() {
    streams_give((text("abcde"), text("f")), |near, far| {
        let drip = || {
            for piece in [b"ab", b"cd", b"ef"] {
                send(far, piece, 0).unwrap();
                std::thread::sleep(MOMENT / 4);
            }
        };
        (until(|| recv(near, 5, MSG_WAITALL), drip), read_text(near))
    });
}

#[test]
fn msg_waitall_is_cut_short_by_a_timeout_or_the_end() {
    streams_give([text("ab"), text("cd")], |near, far| {
        send(far, b"ab", 0).unwrap();
        near.peek(&mut [0]).unwrap();
        near.set_read_timeout(Some(MOMENT)).unwrap();
        let timed_out = after_timeout(|| recv(near, 5, MSG_WAITALL));
        near.set_read_timeout(None).unwrap();
        send(far, b"cd", 0).unwrap();
        [timed_out, until(|| recv(near, 5, MSG_WAITALL), || far.shutdown(Shutdown::Write))]
    });
}

#[test]
fn a_peek_with_msg_waitall_waits_for_every_byte() {
    both_give(text("abcd"), || {
        let (near, far) = tcp_pair();
        send(&far, b"ab", 0).unwrap();
        // This call blocks its worker, so the rest has to come from outside.
        let rest = std::thread::spawn(move || {
            std::thread::sleep(MOMENT);
            send(&far, b"cd", 0)
        });
        (recv(&near, 4, MSG_PEEK | MSG_WAITALL), rest.join()).0
    });
}

#[test]
fn a_blocking_write_takes_the_whole_buffer() {
    let bytes = pattern(FLOOD);
    let pieces =
        [&bytes[..7], &[], &bytes[7..FLOOD / 2], &bytes[FLOOD / 2..], &[]].map(IoSlice::new);
    type Way<'a> = &'a (dyn Fn(&TcpStream) -> std::io::Result<usize> + Sync);
    let ways: [Way; 3] =
        [&|mut near| near.write(&bytes), &|near| as_file(near).write(&bytes), &|mut near| {
            near.write_vectored(&pieces)
        }];
    for way in ways {
        streams_give((Ok(FLOOD), true), |near, far| {
            let write = || (outcome(way(near)), near.shutdown(Shutdown::Write)).0;
            pair(write, || read_all(far) == bytes)
        });
    }
}

#[test]
fn a_reset_is_reported_once() {
    both_give((Err(ECONNRESET), text(""), Err(EPIPE)), || {
        let (near, far) = tcp_pair();
        (until(|| read_text(&near), || reset(&far)), read_text(&near), send(&near, b"x", 0))
    });
}

#[test]
fn a_reset_during_a_partial_call_is_left_for_the_next() {
    both_give((true, Err(ECONNRESET)), || {
        let (near, far) = tcp_pair();
        let count = until(|| send(&near, &pattern(FLOOD), 0), || (recv(&far, 1, 0), reset(&far)));
        (count.unwrap() < FLOOD, send(&near, b"x", 0))
    });
    both_give((text("ab"), Err(ECONNRESET)), || {
        let (near, far) = tcp_pair();
        send(&far, b"ab", 0).unwrap();
        (until(|| recv(&near, 5, MSG_WAITALL), || reset(&far)), read_text(&near))
    });
}

#[test]
fn sigpipe_comes_only_when_the_kernel_would_send_it() {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32) {
        COUNT.fetch_add(1, SeqCst);
    }
    testkit::isolated(|| {
        unsafe { libc::signal(libc::SIGPIPE, count as *const () as usize) };
        let signals = || COUNT.swap(0, SeqCst);
        streams_give([(Ok(true), 0), (Err(EPIPE), 0), (Err(EPIPE), 1)], |near, far| {
            let write = || outcome(as_file(near).write(&pattern(FLOOD))).map(|n| n < FLOOD);
            [
                (until(write, || (recv(far, 1, 0), near.shutdown(Shutdown::Both))), signals()),
                (send(near, b"x", libc::MSG_NOSIGNAL).map(|_| false), signals()),
                (write(), signals()),
            ]
        });
        both_give((true, 1), || {
            let (reader, writer) = std::io::pipe().unwrap();
            let count = until(|| (&writer).write(&pattern(FLOOD)), || read_text(reader));
            (count.unwrap() < FLOOD, signals())
        });
    });
}

#[test]
fn calls_of_no_length_on_a_stream_do_as_the_kernels() {
    streams_give(([Ok(0); 4], text(""), text("x")), |mut near, far| {
        let at_once = [
            outcome(as_file(near).read(&mut [])),
            outcome(near.read_vectored(&mut [])),
            outcome(near.write(&[])),
            outcome(near.write_vectored(&[])),
        ];
        (at_once, until(|| recv(near, 0, 0), || send(far, b"x", 0)), read_text(near))
    });
}

/// Passes one descriptor's worth of ancillary space to `sendmsg` or `recvmsg`.
fn with_rights<T>(bytes: &mut [u8], call: impl FnOnce(&mut libc::msghdr) -> T) -> T {
    #[repr(C)]
    struct Rights(libc::cmsghdr, i32);
    let (cmsg_level, cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
    let cmsg_len = unsafe { libc::CMSG_LEN(4) } as usize;
    let mut rights = Rights(libc::cmsghdr { cmsg_len, cmsg_level, cmsg_type }, libc::STDERR_FILENO);
    let mut buffer = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    (header.msg_iov, header.msg_iovlen) = (&raw mut buffer, 1);
    (header.msg_control, header.msg_controllen) = ((&raw mut rights).cast(), size_of::<Rights>());
    call(&mut header)
}

#[test]
fn ancillary_data_is_sent_once_however_long_the_write_takes() {
    both_give((Ok(FLOOD), (FLOOD, 1)), || {
        let (near, far) = unix_pair();
        let write = || {
            let send = |h: &mut libc::msghdr| raw(unsafe { libc::sendmsg(near.as_raw_fd(), h, 0) });
            (with_rights(&mut pattern(FLOOD), send), near.shutdown(Shutdown::Write)).0
        };
        let receive = |header: &mut libc::msghdr| {
            let count = raw(unsafe { libc::recvmsg(far.as_raw_fd(), header, 0) }).unwrap();
            (count > 0).then_some((count, usize::from(header.msg_controllen > 0)))
        };
        pair(write, || {
            std::iter::from_fn(|| with_rights(&mut vec![0; 1 << 16], receive))
                .fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
        })
    });
}

#[test]
fn a_read_waits_even_though_the_error_queue_makes_its_socket_look_ready() {
    both_give((libc::POLLERR, text("data")), || {
        let (near, far) = tcp_pair();
        let stamps = libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE;
        set_option(&near, libc::SO_TIMESTAMPING, stamps);
        send(&near, b"x", 0).unwrap();
        let mut entry = libc::pollfd { fd: near.as_raw_fd(), events: 0, revents: 0 };
        unsafe { libc::poll(&mut entry, 1, -1) };
        (entry.revents, until(|| read_text(&near), || send(&far, b"data", 0)))
    });
}

#[test]
fn io_copy_between_sockets_parks() {
    both_give((4, text("over")), || {
        let ((source, feed), (sink, drain)) = (tcp_pair(), tcp_pair());
        let copy = || std::io::copy(&mut &source, &mut &sink).unwrap();
        pair(copy, || {
            send(&feed, b"over", 0).unwrap();
            feed.shutdown(Shutdown::Write).unwrap();
            read_text(&drain)
        })
    });
}

#[test]
fn a_call_that_succeeds_leaves_errno_alone() {
    streams_give((1, libc::EDOM), |near, far| {
        let read = || unsafe {
            *libc::__errno_location() = libc::EDOM;
            (
                libc::read(near.as_raw_fd(), [0u8; 8].as_mut_ptr().cast(), 8),
                *libc::__errno_location(),
            )
        };
        until(read, || send(far, b"x", 0))
    });
}

#[test]
fn bad_arguments_get_the_kernels_errors() {
    let expected =
        [libc::EBADF, libc::EBADF, libc::ENOTSOCK, libc::ENOTCONN, libc::EINVAL, libc::EFAULT];
    both_give(expected.map(Err), || unsafe {
        let ((reader, _writer), (near, _far)) = (std::io::pipe().unwrap(), tcp_pair());
        let (mut byte, idle) = (0u8, unconnected(libc::AF_INET));
        let buffers = [libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 }; 1025];
        [
            raw(libc::readv(-1, buffers.as_ptr(), 1)),
            raw(libc::writev(reader.as_raw_fd(), buffers.as_ptr(), 1)),
            recv(&reader, 1, 0).map(|_| 0),
            recv(&idle, 1, 0).map(|_| 0),
            raw(libc::readv(near.as_raw_fd(), buffers.as_ptr(), 1025)),
            raw(libc::recvmsg(near.as_raw_fd(), std::ptr::null_mut(), MSG_WAITALL)),
        ]
    });
}
