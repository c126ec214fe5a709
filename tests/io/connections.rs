//! `connect` and `accept` mean what the kernel's do.

use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::ptr::null_mut;

use libc::{AF_INET, AF_UNIX, EAGAIN, EALREADY, EINPROGRESS, EINVAL};

use crate::differential::*;
use crate::sockets::*;

fn accept(listener: &impl AsRawFd) -> Outcome<()> {
    let fd = raw(unsafe { libc::accept(listener.as_raw_fd(), null_mut(), null_mut()) })?;
    unsafe { libc::close(fd as i32) };
    Ok(())
}

/// A listener that ignores handshakes until it has accepted the connection that comes with it.
fn full_listener() -> (TcpListener, TcpStream) {
    let (listener, address) = listener();
    set_backlog(&listener, 0);
    let first = TcpStream::connect(address).unwrap();
    let mut entry = libc::pollfd { fd: listener.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    unsafe { libc::poll(&mut entry, 1, -1) };
    (listener, first)
}

#[test]
fn accept_waits_for_a_connection_and_no_flag_is_left_changed() {
    both_give((true, [false; 3]), || {
        let (listener, address) = listener();
        let ((served, peer), client) =
            pair(|| listener.accept().unwrap(), || TcpStream::connect(address).unwrap());
        let flags = [is_nonblocking(&listener), is_nonblocking(&served), is_nonblocking(&client)];
        (peer == client.local_addr().unwrap(), flags)
    });
}

#[test]
fn accept_honours_the_timeout_and_the_mode() {
    both_give([Err(EAGAIN); 2], || {
        let (listener, _) = listener();
        set_option(&listener, libc::SO_RCVTIMEO, [0, MOMENT.as_micros() as i64]);
        let timed_out = after_timeout(|| accept(&listener));
        set_option(&listener, libc::SO_RCVTIMEO, [0i64, 0]);
        listener.set_nonblocking(true).unwrap();
        [timed_out, accept(&listener)]
    });
}

#[test]
fn an_accept_that_can_never_succeed_fails_at_once() {
    both_give([EINVAL, libc::EOPNOTSUPP, libc::ENOTSOCK, EINVAL].map(Err), || {
        let ((stream, _far), (listener, _)) = (tcp_pair(), listener());
        let bad_flag = unsafe { libc::accept4(listener.as_raw_fd(), null_mut(), null_mut(), 1) };
        let bad_flag = raw(bad_flag).map(drop);
        let (udp, (pipe, _writer)) = (UdpSocket::bind("127.0.0.1:0"), std::io::pipe().unwrap());
        [accept(&stream), accept(&udp.unwrap()), accept(&pipe), bad_flag]
    });
}

#[test]
fn shutdown_wakes_every_acceptor() {
    both_give([vec![Err(EINVAL); 3], vec![Err(EINVAL); 3]], || {
        let (tcp, unix) = (listener().0, UnixListener::bind_addr(&unix_address()).unwrap());
        [tcp.as_raw_fd(), unix.as_raw_fd()]
            .map(|fd| run_with_partner(3, |_| accept(&fd), || shut_down(&fd, libc::SHUT_RD)).0)
    });
}

#[test]
fn several_acceptors_get_a_connection_each() {
    both_give(true, || {
        let (listener, address) = listener();
        let (mut peers, clients) = run_with_partner(
            8,
            |_| listener.try_clone().unwrap().accept().unwrap().1,
            || [(); 8].map(|()| TcpStream::connect(address).unwrap()),
        );
        let mut clients = clients.map(|client| client.local_addr().unwrap());
        peers.sort();
        clients.sort();
        peers == clients
    });
}

#[test]
fn acceptors_that_race_on_several_workers_never_block_one() {
    // The loser of a race would sit in the kernel, where the connection after it finds it.
    let is_any_in_accept = || {
        std::fs::read_dir("/proc/self/task").unwrap().any(|task| {
            let call = std::fs::read_to_string(task.unwrap().path().join("syscall"));
            call.is_ok_and(|call| call.starts_with(&format!("{} ", libc::SYS_accept4)))
        })
    };
    if !testkit::green_only() {
        return;
    }
    testkit::isolated(|| {
        testkit::on_workers(4, || {
            let (listener, address) = listener();
            let (served, arrivals) = std::sync::mpsc::channel();
            let serve = |_| {
                let twin = listener.try_clone().unwrap();
                while accept(&twin).is_ok() {
                    served.send(()).unwrap();
                }
            };
            let (_, was_blocked) = run_with_partner(8, serve, || {
                let was_blocked = (0..1_000).any(|_| {
                    let _client = TcpStream::connect(address).unwrap();
                    arrivals.recv().unwrap();
                    is_any_in_accept()
                });
                shut_down(&listener, libc::SHUT_RD);
                was_blocked
            });
            assert!(!was_blocked);
        });
    });
}

#[test]
fn a_refused_socket_can_connect_again() {
    both_give([Err(libc::ECONNREFUSED), Ok(0), Err(libc::EISCONN)], || {
        // The port of a connected client is ours, and nobody listens on it.
        let ((deaf, _far), (listener, _), socket) = (tcp_pair(), listener(), unconnected(AF_INET));
        [connect(&socket, &deaf), connect(&socket, &listener), connect(&socket, &listener)]
    });
}

#[test]
fn connect_waits_for_a_slow_handshake_with_its_flags_unchanged() {
    both_give((Ok(0), Ok(()), false), || {
        let ((listener, _first), socket) = (full_listener(), unconnected(AF_INET));
        let (connected, accepted) = pair(|| connect(&socket, &listener), || accept(&listener));
        (connected, accepted, is_nonblocking(&socket))
    });
}

#[test]
fn connect_honours_the_timeout_and_the_mode() {
    both_give(([EINPROGRESS, EALREADY, EINPROGRESS].map(Err), [false, true]), || {
        let (listener, _first) = full_listener();
        let [timed, eager] = [AF_INET; 2].map(unconnected);
        timed.set_write_timeout(Some(MOMENT)).unwrap();
        eager.set_nonblocking(true).unwrap();
        let timed_out = || after_timeout(|| connect(&timed, &listener));
        let outcomes = [timed_out(), timed_out(), connect(&eager, &listener)];
        (outcomes, [is_nonblocking(&timed), is_nonblocking(&eager)])
    });
}

#[test]
fn connect_timeout_parks_until_it_connects_or_expires() {
    both_give((std::io::ErrorKind::TimedOut, true), || {
        let (listener, _first) = full_listener();
        let within = |time| TcpStream::connect_timeout(&listener.local_addr().unwrap(), time);
        let expired = after_timeout(|| within(MOMENT)).unwrap_err().kind();
        (expired, until(|| within(AGES).is_ok(), || accept(&listener)))
    });
}

#[test]
fn shutdown_ends_a_handshake() {
    both_give(Err(libc::ECONNRESET), || {
        let ((listener, _first), socket) = (full_listener(), unconnected(AF_INET));
        let interrupt = || {
            // It gets its port as the handshake begins.
            while socket.local_addr().unwrap().port() == 0 {}
            shut_down(&socket, libc::SHUT_RDWR);
        };
        until(|| connect(&socket, &listener), interrupt)
    });
}

#[test]
fn a_unix_connect_waits_for_room_in_the_backlog() {
    both_give([Err(EAGAIN), Ok(0)], || {
        let address = unix_address();
        let listener = UnixListener::bind_addr(&address).unwrap();
        set_backlog(&listener, 0);
        let (_first, socket) = (UnixStream::connect_addr(&address).unwrap(), unconnected(AF_UNIX));
        socket.set_write_timeout(Some(MOMENT)).unwrap();
        let timed_out = after_timeout(|| connect(&socket, &listener));
        socket.set_write_timeout(None).unwrap();
        [timed_out, until(|| connect(&socket, &listener), || accept(&listener))]
    });
}

#[test]
fn running_out_of_descriptors_fails_accept_and_loses_nothing() {
    testkit::isolated(|| {
        both_give((Err(EAGAIN), [Err(libc::EMFILE), Err(libc::EMFILE), Ok(())]), || {
            let ((listener, _), client) = (listener(), unconnected(AF_INET));
            let (quiet, _far) = unix_pair();
            quiet.set_read_timeout(Some(MOMENT)).unwrap();
            limit_descriptors(3);
            // The poller cannot even start now.
            let timed_out = after_timeout(|| read_text(&quiet));
            let with_nobody = accept(&listener);
            connect(&client, &listener).unwrap();
            let with_somebody = accept(&listener);
            limit_descriptors(64);
            (timed_out, [with_nobody, with_somebody, accept(&listener)])
        });
    });
}
