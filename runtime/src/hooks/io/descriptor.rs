//! What the hooks ask the kernel about a descriptor.
//!
//! Every answer is fresh, since a descriptor can be changed through a duplicate, or closed and its
//! number reused. The one thing remembered is a guess, which the call that acts on it checks.

use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use libc::{c_int, c_long, c_short, nfds_t, pollfd, socklen_t};
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{Whence, lseek};

use crate::arch::syscall;
use crate::sys::{self, failure, keeping_errno};

/// Numbers that are this far apart share a guess, which at worst costs them a system call.
const GUESSES: usize = 1 << 16;

static WAS_SOCKET: [AtomicBool; GUESSES] = [const { AtomicBool::new(false) }; GUESSES];

#[derive(Clone, Copy)]
pub(super) struct Descriptor(pub(super) c_int);

impl Descriptor {
    /// Makes a system call whose first argument is this descriptor.
    ///
    /// # Safety
    /// The other arguments must be valid for that call.
    #[inline]
    pub(super) unsafe fn call<const N: usize>(self, number: c_long, rest: [usize; N]) -> c_long {
        let mut arguments = [self.0 as usize, 0, 0, 0, 0, 0];
        arguments[1..=N].copy_from_slice(&rest);
        // SAFETY: any number will do as a descriptor, and the caller vouches for the rest.
        unsafe { syscall(number, arguments) }
    }

    /// Asks nix about the descriptor, and leaves `errno` as it was.
    fn ask<T>(self, call: impl FnOnce(BorrowedFd<'_>) -> nix::Result<T>) -> Option<T> {
        // SAFETY: it is not negative, and is the hook's caller's. If it is not open, the call fails.
        let descriptor = (self.0 >= 0).then(|| unsafe { BorrowedFd::borrow_raw(self.0) })?;
        keeping_errno(|| call(descriptor)).ok()
    }

    /// False also for a number that is not open.
    pub(super) fn is_blocking(self) -> bool {
        self.ask(|fd| fcntl(fd, FcntlArg::F_GETFL))
            .is_some_and(|flags| flags & libc::O_NONBLOCK == 0)
    }

    /// Leaves the other flags alone, whoever else is changing them.
    pub(super) fn set_blocking(self, is_blocking: bool) {
        let value = c_int::from(!is_blocking);
        // SAFETY: the kernel only reads the value.
        unsafe { self.call(libc::SYS_ioctl, [libc::FIONBIO as usize, &raw const value as usize]) };
    }

    /// A raw system call, since nix's sockets would add crates to every user's build.
    ///
    /// # Safety
    /// Any bytes must make a valid `T`.
    unsafe fn read_option<T, const N: usize>(
        self,
        name: c_int,
        mut value: [T; N],
    ) -> Option<[T; N]> {
        let mut size = size_of_val(&value) as socklen_t;
        let (level, place) = (libc::SOL_SOCKET as usize, &raw mut value as usize);
        // SAFETY: the kernel writes at most `size` bytes, and any bytes make a `T`.
        let result = unsafe {
            self.call(libc::SYS_getsockopt, [level, name as usize, place, &raw mut size as usize])
        };
        self.note_socket(result == 0);
        (result == 0).then_some(value)
    }

    /// An integer option. `None` if this is no socket.
    pub(super) fn option(self, name: c_int) -> Option<c_int> {
        // SAFETY: any bytes make an integer.
        unsafe { self.read_option(name, [0]) }.map(|[value]| value)
    }

    /// A timeout option, which is zero if it is not set. `None` if this is no socket.
    pub(super) fn timeout(self, name: c_int) -> Option<Duration> {
        // SAFETY: any bytes make an integer.
        let [seconds, micros] = unsafe { self.read_option(name, [0, 0]) }?;
        Some(Duration::new(seconds, micros as u32 * 1_000))
    }

    pub(super) fn is_unix_socket(self) -> bool {
        self.option(libc::SO_DOMAIN) == Some(libc::AF_UNIX)
    }

    /// Those of `events` that hold now, with any error or hang-up.
    pub(super) fn ready_for(self, events: c_short) -> c_short {
        let mut entry = pollfd { fd: self.0, events, revents: 0 };
        // SAFETY: there is one entry.
        unsafe { poll_now(&raw mut entry, 1) };
        entry.revents
    }

    pub(super) fn has_unread_bytes(self) -> bool {
        let mut count: c_int = 0;
        // SAFETY: the kernel writes one such number.
        unsafe { self.call(libc::SYS_ioctl, [libc::FIONREAD as usize, &raw mut count as usize]) };
        count > 0
    }

    /// `None` for what has no position, such as a pipe, a socket or a terminal.
    pub(super) fn position(self) -> Option<u64> {
        u64::try_from(self.ask(|fd| lseek(fd, 0, Whence::SeekCur))?).ok()
    }

    pub(super) fn status(self) -> Option<libc::stat> {
        self.ask(|fd| nix::sys::stat::fstat(fd))
    }

    /// Tells a socket or a pipe from every other, through any duplicate. Anything else may share its
    /// inode with other files, and so goes by its number. The lowest two bits say which it is.
    pub(super) fn identity(self) -> u64 {
        // SAFETY: any bytes make an integer.
        let (kind, number) =
            if let Some([cookie]) = unsafe { self.read_option(libc::SO_COOKIE, [0u64]) } {
                (1, cookie)
            } else if let Some(pipe) =
                self.status().filter(|status| status.st_mode & libc::S_IFMT == libc::S_IFIFO)
            {
                (2, pipe.st_ino ^ pipe.st_dev << 32)
            } else {
                (3, self.0 as u64)
            };
        (number << 4 >> 2) | kind
    }

    fn guess(self) -> &'static AtomicBool {
        &WAS_SOCKET[self.0 as usize % GUESSES]
    }

    /// Returns what `call` does if this was a socket when last seen, and `call` finds it still is.
    #[inline]
    pub(super) fn as_socket(self, call: impl FnOnce() -> c_long) -> Option<c_long> {
        let result = self.guess().load(Relaxed).then(call)?;
        let is_socket = result != failure(libc::ENOTSOCK);
        self.note_socket(is_socket);
        is_socket.then_some(result)
    }

    fn note_socket(self, is_socket: bool) {
        // Only a change is written, so that workers can share the cache line.
        if self.guess().load(Relaxed) != is_socket {
            self.guess().store(is_socket, Relaxed);
        }
    }
}

/// The kernel's `poll` with no timeout to wait for.
///
/// # Safety
/// `entries` must be readable and writable for `count` entries.
pub(super) unsafe fn poll_now(entries: *mut pollfd, count: nfds_t) -> c_long {
    loop {
        let mut zero = sys::clock::to_timespec(0);
        // SAFETY: the entries are valid for `poll`, and the timeout is our own.
        let result = unsafe {
            syscall(libc::SYS_ppoll, [entries as usize, count as usize, &raw mut zero as usize])
        };
        // The preemption signal fails even a `poll` that does not wait.
        if result != failure(libc::EINTR) {
            return result;
        }
    }
}
