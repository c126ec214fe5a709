//! An epoll instance whose wait another thread can interrupt.

use libc::{c_int, c_long, epoll_event};

use super::raw::syscall;
use super::{NEVER, Nanos, now};

/// Stands in an event for the interrupter, where other events have their descriptor.
const INTERRUPTION: u64 = u64::MAX;

/// Closes itself by raw system call.
struct Descriptor(usize);

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { syscall(libc::SYS_close, [self.0]) };
    }
}

fn checked(result: c_long) -> Result<usize, c_int> {
    usize::try_from(result).map_err(|_| -result as c_int)
}

pub(crate) struct Epoll {
    instance: Descriptor,
    interrupter: Descriptor,
}

impl Epoll {
    pub(crate) fn new() -> Result<Epoll, c_int> {
        let flags = (libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) as usize;
        // SAFETY: neither call takes a pointer.
        let epoll = unsafe {
            Epoll {
                instance: Descriptor(checked(syscall(
                    libc::SYS_epoll_create1,
                    [libc::EPOLL_CLOEXEC as usize],
                ))?),
                interrupter: Descriptor(checked(syscall(libc::SYS_eventfd2, [0, flags]))?),
            }
        };
        let event = epoll_event { events: libc::EPOLLIN as u32, u64: INTERRUPTION };
        epoll.control(libc::EPOLL_CTL_ADD, epoll.interrupter.0, event).map(|()| epoll)
    }

    fn control(
        &self,
        operation: c_int,
        descriptor: usize,
        event: epoll_event,
    ) -> Result<(), c_int> {
        let arguments =
            [self.instance.0, operation as usize, descriptor, &raw const event as usize];
        // SAFETY: the kernel only reads the event.
        checked(unsafe { syscall(libc::SYS_epoll_ctl, arguments) }).map(drop)
    }

    /// Asks for one event when `descriptor` is ready for any of `events`, which it may be already.
    pub(crate) fn arm_once(&self, descriptor: c_int, events: u32) -> Result<(), c_int> {
        let event = epoll_event {
            events: events | libc::EPOLLONESHOT as u32,
            u64: u64::from(descriptor as u32),
        };
        match self.control(libc::EPOLL_CTL_MOD, descriptor as usize, event) {
            Err(libc::ENOENT) => self.control(libc::EPOLL_CTL_ADD, descriptor as usize, event),
            result => result,
        }
    }

    pub(crate) fn descriptor_of(event: &epoll_event) -> Option<c_int> {
        (event.u64 != INTERRUPTION).then_some(event.u64 as c_int)
    }

    fn take<'a>(&self, events: &'a mut [epoll_event], milliseconds: c_int) -> &'a [epoll_event] {
        let arguments =
            [self.instance.0, events.as_mut_ptr() as usize, events.len(), milliseconds as usize];
        // SAFETY: the kernel writes at most that many events.
        match checked(unsafe { syscall(libc::SYS_epoll_wait, arguments) }) {
            Ok(count) => &events[..count],
            Err(libc::EINTR) => &[],
            Err(_) => {
                super::raw::write_to_stderr(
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
        if deadline != NEVER {
            // `epoll_wait` counts in milliseconds, and its finer successor needs Linux 5.11.
            let left = deadline.saturating_sub(now());
            let mut timeout = libc::timespec {
                tv_sec: (left / 1_000_000_000) as _,
                tv_nsec: (left % 1_000_000_000) as _,
            };
            let mut entry =
                libc::pollfd { fd: self.instance.0 as c_int, events: libc::POLLIN, revents: 0 };
            // SAFETY: both pointers are to our own values.
            if unsafe {
                syscall(libc::SYS_ppoll, [&raw mut entry as usize, 1, &raw mut timeout as usize])
            } <= 0
            {
                return &[];
            }
        }
        let found: &[epoll_event] = self.take(events, if deadline == NEVER { -1 } else { 0 });
        if found.iter().any(|event| Epoll::descriptor_of(event).is_none()) {
            self.transfer_count(libc::SYS_read);
        }
        found
    }

    /// Ends the present or the next [`Epoll::wait`].
    pub(crate) fn interrupt(&self) {
        self.transfer_count(libc::SYS_write);
    }

    fn transfer_count(&self, call: c_long) {
        let mut count: u64 = 1;
        // SAFETY: an eventfd reads or writes one such number.
        unsafe { syscall(call, [self.interrupter.0, &raw mut count as usize, size_of::<u64>()]) };
    }
}
