//! Servers on loopback, for the rows that need a peer.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Barrier;
use std::thread;

use crate::crowd::{self, THREADS};

/// A listener on a free port, to which all the threads can connect at once.
pub fn listener() -> TcpListener {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    // SAFETY: The descriptor is an open socket, and listening again only changes its backlog.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), THREADS as libc::c_int) }, 0);
    listener
}

/// Runs `client` on each thread, against a server of a thread a connection. `serve` must wait at
/// the barrier before it answers, which proves that all the clients were waiting at once.
pub fn converse(
    serve: impl Fn(TcpStream, &Barrier) + Sync,
    client: impl Fn(usize, SocketAddr) + Sync,
) {
    let (listener, all_asked) = (listener(), Barrier::new(THREADS));
    let address = listener.local_addr().unwrap();
    thread::scope(|s| {
        s.spawn(|| crowd::run(|_| serve(listener.accept().unwrap().0, &all_asked)));
        crowd::run(|number| client(number, address));
    });
}
