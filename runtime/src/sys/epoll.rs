//! An epoll instance whose wait another thread can interrupt.
//!
//! Waiting, reading and writing are hooked in libc, so those calls are made by instruction.

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{c_int, c_long, epoll_event};
use nix::errno::Errno;
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::clock::to_timespec;
use super::errno::failure;
use super::{AT_ONCE, NEVER, Nanos, now};
use crate::arch::syscall;

/// Stands in an event for the interrupter, where other events have their descriptor.
const INTERRUPTION: u64 = u64::MAX;

pub(crate) struct Epoll {
    instance: epoll::Epoll,
    interrupter: Interrupter,
}

impl Epoll {
    /// Changes `errno` if it fails.
    pub(crate) fn new() -> Result<Epoll, Errno> {
        let instance = epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let interrupter = Interrupter::new()?;
        instance.add(&interrupter.0, EpollEvent::new(EpollFlags::EPOLLIN, INTERRUPTION))?;
        Ok(Epoll { instance, interrupter })
    }

    /// Asks for one event when `descriptor` is ready for any of `events`, which it may be already.
    /// May change `errno`.
    pub(crate) fn arm_once(&self, descriptor: c_int, events: u32) -> Result<(), Errno> {
        let token = u64::try_from(descriptor).map_err(|_| Errno::EBADF)?;
        let flags = EpollFlags::from_bits_retain(events as c_int) | EpollFlags::EPOLLONESHOT;
        let mut event = EpollEvent::new(flags, token);
        // SAFETY: it is not negative. If it is not open, the kernel refuses it.
        let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
        match self.instance.modify(descriptor, &mut event) {
            Err(Errno::ENOENT) => self.instance.add(descriptor, event),
            result => result,
        }
    }

    pub(crate) fn descriptor_of(event: &epoll_event) -> Option<c_int> {
        (event.u64 != INTERRUPTION).then_some(event.u64 as c_int)
    }

    fn take<'a>(&self, events: &'a mut [epoll_event], milliseconds: c_int) -> &'a [epoll_event] {
        let arguments = [
            self.instance.0.as_raw_fd() as usize,
            events.as_mut_ptr() as usize,
            events.len(),
            milliseconds as usize,
        ];
        // SAFETY: the kernel writes at most that many events.
        match unsafe { syscall(libc::SYS_epoll_pwait, arguments) } {
            count @ 0.. => &events[..count as usize],
            error if error == failure(libc::EINTR) => &[],
            _ => {
                super::write_to_stderr(
                    b"fescue: the runtime's epoll descriptor was closed by the program; close only \
                      descriptors that you own, or set FESCUE_IO_HOOKS=off\n",
                );
                std::process::abort()
            }
        }
    }

    /// The events that are there now.
    pub(crate) fn ready<'a>(&self, events: &'a mut [epoll_event]) -> &'a [epoll_event] {
        self.take(events, 0)
    }

    /// Waits for events, an interruption or `deadline`, and may return early. One thread at a time.
    pub(crate) fn wait<'a>(
        &self,
        events: &'a mut [epoll_event],
        deadline: Nanos,
    ) -> &'a [epoll_event] {
        // `epoll_wait` counts in milliseconds, and its finer successor needs Linux 5.11.
        if ![NEVER, AT_ONCE].contains(&deadline)
            && wait_readable([self.instance.0.as_raw_fd()], deadline) == [false]
        {
            return &[];
        }
        let found: &[epoll_event] = self.take(events, if deadline == NEVER { -1 } else { 0 });
        if found.iter().any(|event| Epoll::descriptor_of(event).is_none()) {
            self.interrupter.clear();
        }
        found
    }

    /// Ends the present or the next [`Epoll::wait`].
    pub(crate) fn interrupt(&self) {
        self.interrupter.raise();
    }

    /// Waits until there are events (true), `interrupter` is raised, or `deadline`. It takes no events.
    pub(crate) fn watch(&self, interrupter: &Interrupter, deadline: Nanos) -> bool {
        let [has_events, is_interrupted] =
            wait_readable([self.instance.0.as_raw_fd(), interrupter.0.as_raw_fd()], deadline);
        if is_interrupted {
            interrupter.clear();
        }
        has_events
    }
}

fn wait_readable<const N: usize>(descriptors: [c_int; N], deadline: Nanos) -> [bool; N] {
    let mut entries = descriptors.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
    let mut timeout = to_timespec(deadline.saturating_sub(now()));
    // SAFETY: both pointers are to our own values, and there are that many entries.
    unsafe {
        syscall(libc::SYS_ppoll, [entries.as_mut_ptr() as usize, N, &raw mut timeout as usize])
    };
    entries.map(|entry| entry.revents != 0)
}

/// A descriptor that any thread or signal handler can make readable.
pub(crate) struct Interrupter(EventFd);

impl Interrupter {
    /// Changes `errno` if it fails.
    pub(crate) fn new() -> Result<Interrupter, Errno> {
        EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).map(Interrupter)
    }

    pub(crate) fn raise(&self) {
        self.transfer_count(libc::SYS_write);
    }

    fn clear(&self) {
        self.transfer_count(libc::SYS_read);
    }

    fn transfer_count(&self, call: c_long) {
        let mut count: u64 = 1;
        // SAFETY: an eventfd reads or writes one such number.
        unsafe {
            syscall(call, [self.0.as_raw_fd() as usize, &raw mut count as usize, size_of::<u64>()])
        };
    }
}
