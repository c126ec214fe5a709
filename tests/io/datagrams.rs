//! UDP and Unix datagrams keep their boundaries, and wait as the kernel's calls do.

use std::io::{IoSlice, Read, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;

use crate::differential::*;
use crate::sockets::*;

fn udp_pair() -> (UdpSocket, UdpSocket) {
    let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    connect(&near, &far).and(connect(&far, &near)).unwrap();
    (near, far)
}

#[test]
fn a_udp_read_waits_for_one_datagram_and_names_its_sender() {
    both_give((2, true, text("next")), || {
        let (near, far) = udp_pair();
        let to = near.local_addr().unwrap();
        let write = || [far.send_to(b"long", to), far.send_to(b"next", to)];
        let (count, from) = until(|| near.recv_from(&mut [0; 2]).unwrap(), write);
        (count, from == far.local_addr().unwrap(), recv(&near, 8, 0))
    });
}

#[test]
fn datagrams_are_never_joined_to_fill_a_buffer() {
    both_give([text("a"), text("b"), text("c")], || {
        let (near, far) = udp_pair();
        let first = until(
            || recv(&near, 8, libc::MSG_WAITALL),
            || [b"a", b"b", b"c"].map(|datagram| far.send(datagram)),
        );
        [first, read_text(as_file(&near)), recv(&near, 8, 0)]
    });
}

#[test]
fn a_udp_read_times_out() {
    both_give(Err(libc::EAGAIN), || {
        let (near, _far) = udp_pair();
        near.set_read_timeout(Some(MOMENT)).unwrap();
        after_timeout(|| recv(&near, 8, 0))
    });
}

#[test]
fn a_refused_datagram_fails_a_waiting_read() {
    both_give(Err(libc::ECONNREFUSED), || {
        let (near, far) = udp_pair();
        // It keeps its port, but now takes datagrams from itself alone.
        connect(&far, &far).unwrap();
        until(|| recv(&near, 8, 0), || near.send(b"x"))
    });
}

#[test]
fn calls_of_no_length_on_datagrams_do_as_the_kernels() {
    both_give([text(""), text("kept")], || {
        let (near, far) = UnixDatagram::pair().unwrap();
        let (mut source, mut sink) = (as_file(&near), as_file(&far));
        // The hooks take another path once they have had to wait on a socket.
        until(|| read_text(&source), || far.send(b"x")).unwrap();
        until(|| read_text(&sink), || near.send(b"x")).unwrap();
        assert_eq!(sink.write_vectored(&[IoSlice::new(&[])]).unwrap(), 0);
        assert_eq!([sink.write(&[]).unwrap(), sink.write(b"kept").unwrap()], [0, 4]);
        assert_eq!(source.read(&mut []).unwrap(), 0);
        [recv(&near, 8, 0), recv(&near, 8, 0)]
    });
}

#[test]
fn shutdown_ends_a_wait_for_a_datagram() {
    both_give([text(""), text("")], || {
        let ((udp, _far), (unix, _peer)) = (udp_pair(), UnixDatagram::pair().unwrap());
        [
            until(|| recv(&udp, 8, 0), || shut_down(&udp, libc::SHUT_RD)),
            until(|| recv(&unix, 8, 0), || shut_down(&unix, libc::SHUT_RD)),
        ]
    });
}

#[test]
fn a_datagram_waits_for_room_at_a_unix_socket_connected_or_not() {
    for is_connected in [true, false] {
        both_give(Ok(4), || {
            let address = unix_address();
            let receiver = UnixDatagram::bind_addr(&address).unwrap();
            let sender = UnixDatagram::unbound().unwrap();
            if is_connected {
                sender.connect_addr(&address).unwrap();
            }
            // One sender's own buffer may fill before the receiver's queue does.
            let is_full = || {
                let filler = UnixDatagram::unbound().unwrap();
                filler.connect_addr(&address).unwrap();
                send(&filler, b"x", libc::MSG_DONTWAIT).is_err()
            };
            while !is_full() {}
            until(|| outcome(sender.send_to_addr(b"last", &address)), || recv(&receiver, 8, 0))
        });
    }
}
