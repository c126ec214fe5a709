//! An epoll instance whose wait another thread can interrupt.
//!
//! Adding, waiting, reading and writing are hooked in libc, so those calls are made by instruction.

use std::os::fd::AsRawFd;

use libc::{c_int, c_long, epoll_event};
use nix::errno::Errno;
use nix::sys::epoll::{self, EpollCreateFlags};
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
        let epoll = Epoll { instance, interrupter: Interrupter::new()? };
        let event = epoll_event { events: libc::EPOLLIN as u32, u64: INTERRUPTION };
        epoll.control(libc::EPOLL_CTL_ADD, epoll.interrupter.0.as_raw_fd(), event)?;
        Ok(epoll)
    }

    /// Asks for one event when `descriptor` is ready for any of `events`, which it may be already.
    pub(crate) fn arm_once(&self, descriptor: c_int, events: u32) -> Result<(), Errno> {
        let token = u64::try_from(descriptor).map_err(|_| Errno::EBADF)?;
        let event = epoll_event { events: events | libc::EPOLLONESHOT as u32, u64: token };
        match self.control(libc::EPOLL_CTL_MOD, descriptor, event) {
            Err(Errno::ENOENT) => self.control(libc::EPOLL_CTL_ADD, descriptor, event),
            result => result,
        }
    }

    /// Says whether `descriptor` had ever been armed. Any number will do: the interrupter stays.
    pub(crate) fn remove(&self, descriptor: c_int) -> bool {
        descriptor != self.interrupter.0.as_raw_fd()
            && self
                .control(libc::EPOLL_CTL_DEL, descriptor, epoll_event { events: 0, u64: 0 })
                .is_ok()
    }

    fn control(
        &self,
        operation: c_int,
        descriptor: c_int,
        event: epoll_event,
    ) -> Result<(), Errno> {
        let own = self.instance.0.as_raw_fd();
        let arguments =
            [own as usize, operation as usize, descriptor as usize, &raw const event as usize];
        // SAFETY: the kernel only reads the event.
        match unsafe { syscall(libc::SYS_epoll_ctl, arguments) } {
            0 => Ok(()),
            error => Err(Errno::from_raw(-error as c_int)),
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

    /// Waits until it is raised or one of `entries` is ready, and clears it. The first entry is its own.
    pub(crate) fn wait_with(&self, entries: &mut [libc::pollfd]) -> Result<(), Errno> {
        entries[0] = libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the kernel gets the slice with its own length.
        let result =
            unsafe { syscall(libc::SYS_ppoll, [entries.as_mut_ptr() as usize, entries.len()]) };
        self.clear();
        if result < 0 { Err(Errno::from_raw(-result as c_int)) } else { Ok(()) }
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
