//! Sockets for the cases to use, and the calls on them that std lacks.

use std::fs::File;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::differential::{Outcome, raw};

/// Far more than the buffers of any pair here hold.
pub const FLOOD: usize = 2 << 20;

pub fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    set_backlog(&listener, 4096);
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn set_backlog(listener: &impl AsRawFd, length: i32) {
    raw(unsafe { libc::listen(listener.as_raw_fd(), length) }).unwrap();
}

pub fn tcp_pair() -> (TcpStream, TcpStream) {
    let (listener, address) = listener();
    set_option(&listener, libc::SO_RCVBUF, 128 << 10);
    let near = TcpStream::connect(address).unwrap();
    set_option(&near, libc::SO_SNDBUF, 128 << 10);
    (near, listener.accept().unwrap().0)
}

/// Dressed as TCP streams, whose methods serve any stream socket.
pub fn unix_pair() -> (TcpStream, TcpStream) {
    let (near, far) = UnixStream::pair().unwrap();
    (OwnedFd::from(near).into(), OwnedFd::from(far).into())
}

pub const STREAM_PAIRS: [fn() -> (TcpStream, TcpStream); 2] = [tcp_pair, unix_pair];

/// A duplicate on which std calls `read` and `write`, not `recv` and `send`.
pub fn as_file(socket: &impl std::os::fd::AsFd) -> File {
    socket.as_fd().try_clone_to_owned().unwrap().into()
}

pub fn unconnected(domain: i32) -> TcpStream {
    let fd = raw(unsafe { libc::socket(domain, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0) });
    unsafe { TcpStream::from_raw_fd(fd.unwrap() as i32) }
}

/// A name for a Unix socket that leaves no file behind.
pub fn unix_address() -> net::SocketAddr {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let name = format!("fescue-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
    net::SocketAddr::from_abstract_name(name).unwrap()
}

/// Connects `socket` to the address that `target` is bound to.
pub fn connect(socket: &impl AsRawFd, target: &impl AsRawFd) -> Outcome {
    let mut address: libc::sockaddr_storage = unsafe { std::mem::zeroed() };
    let (place, mut size) = ((&raw mut address).cast(), size_of_val(&address) as u32);
    raw(unsafe { libc::getsockname(target.as_raw_fd(), place, &mut size) }).unwrap();
    raw(unsafe { libc::connect(socket.as_raw_fd(), place, size) })
}

pub fn set_option<T>(socket: &impl AsRawFd, name: i32, value: T) {
    let (fd, place, size) = (socket.as_raw_fd(), (&raw const value).cast(), size_of::<T>() as u32);
    raw(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, name, place, size) }).unwrap();
}

/// Not a `close`, which does nothing while a child that another test is starting has a copy.
pub fn reset(stream: &TcpStream) {
    let nobody = libc::sockaddr { sa_family: libc::AF_UNSPEC as u16, sa_data: [0; 14] };
    raw(unsafe { libc::connect(stream.as_raw_fd(), &nobody, 16) }).unwrap();
}

pub fn shut_down(socket: &impl AsRawFd, how: i32) {
    unsafe { libc::shutdown(socket.as_raw_fd(), how) };
}

pub fn recv(socket: &impl AsRawFd, length: usize, flags: i32) -> Outcome<String> {
    let mut buffer = vec![0u8; length];
    let result =
        unsafe { libc::recv(socket.as_raw_fd(), buffer.as_mut_ptr().cast(), length, flags) };
    raw(result).map(|count| String::from_utf8_lossy(&buffer[..count]).into())
}

pub fn send(socket: &impl AsRawFd, bytes: &[u8], flags: i32) -> Outcome {
    raw(unsafe { libc::send(socket.as_raw_fd(), bytes.as_ptr().cast(), bytes.len(), flags) })
}

/// Sends until no more fits.
pub fn fill(socket: &impl AsRawFd) {
    while send(socket, &[0; 4096], libc::MSG_DONTWAIT).is_ok() {}
}

pub fn is_nonblocking(descriptor: &impl AsRawFd) -> bool {
    unsafe { libc::fcntl(descriptor.as_raw_fd(), libc::F_GETFL) & libc::O_NONBLOCK != 0 }
}

pub fn set_nonblocking(descriptor: &impl AsRawFd) {
    raw(unsafe { libc::fcntl(descriptor.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) }).unwrap();
}

/// Sets the soft limit on descriptors.
pub fn limit_descriptors(count: u64) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    assert!(count <= limit.rlim_max, "this test needs `ulimit -Hn` to be {count} or more");
    limit.rlim_cur = count;
    raw(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }).unwrap();
}

/// Also grows the table of descriptors. While that happens, all who open one block, and rightly get a spare.
pub fn reserve_descriptors(count: u64) {
    limit_descriptors(count);
    assert_eq!(unsafe { libc::close(libc::dup2(libc::STDERR_FILENO, count as i32 - 1)) }, 0);
}
