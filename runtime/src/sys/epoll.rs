//! An epoll instance whose wait another thread can interrupt.
//!
//! The program may close descriptors that it does not know, and reuse their numbers. So nothing is ever
//! read or written here: an interruption asks the instance to report an eventfd that is always writable.
//! Both carry a *mark*, which is checked before each use. A failure only leaves the instance *suspect*.
//!
//! libc's functions for all this are hooked, so the calls are made by instruction.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use libc::{c_int, c_long, epoll_event, pollfd};
use nix::errno::Errno;

use super::clock::to_timespec;
use super::errno::failure;
use super::{AT_ONCE, NEVER, Nanos, now};
use crate::arch::syscall;

/// Stands in an event for the interruption, where other events have their descriptor.
const INTERRUPTION: u64 = u64::MAX;

/// Ours are moved up here, since a program may count on getting the lowest free numbers. From 64 on the
/// kernel would have to grow its table, which takes milliseconds.
const FIRST_NUMBER: usize = 48;

pub(crate) struct Epoll {
    /// The instance and the eventfd, which change together. Both are -1 until it is opened.
    descriptors: AtomicU64,
    /// The signal that they would send if they were asynchronous, which tells them from the program's and
    /// from those of other instances. Zero where that cannot be set.
    mark: AtomicU8,
    is_suspect: AtomicBool,
}

const F_SETSIG: usize = 10;
const F_GETSIG: usize = 11;

/// A bit for each mark that an instance has.
static MARKS: AtomicU64 = AtomicU64::new(0);

/// Beyond 64 instances, some share one.
fn take_mark() -> u8 {
    let take = |marks: u64| Some(marks | 1 << (marks.trailing_ones() % u64::BITS));
    let before = MARKS.fetch_update(Relaxed, Relaxed, take).unwrap_or_default();
    (u64::BITS - before.trailing_ones() % u64::BITS) as u8
}

impl Default for Epoll {
    fn default() -> Epoll {
        Epoll {
            descriptors: AtomicU64::new(u64::MAX),
            mark: AtomicU8::new(0),
            is_suspect: AtomicBool::new(false),
        }
    }
}

fn checked(result: c_long) -> Result<c_int, Errno> {
    if result < 0 { Err(Errno::from_raw(-result as c_int)) } else { Ok(result as c_int) }
}

fn close(own: c_int) {
    // SAFETY: the descriptor is ours.
    unsafe { syscall(libc::SYS_close, [own as usize]) };
}

/// Makes a system call that takes only numbers, and moves the descriptor that it opens out of the way.
fn open_by<const N: usize>(call: c_long, arguments: [usize; N]) -> Result<c_int, Errno> {
    // SAFETY: neither call takes a pointer.
    unsafe {
        let low = checked(syscall(call, arguments))?;
        let high =
            syscall(libc::SYS_fcntl, [low as usize, libc::F_DUPFD_CLOEXEC as usize, FIRST_NUMBER]);
        Ok(checked(high).inspect(|_| close(low)).unwrap_or(low))
    }
}

fn control(
    instance: c_int,
    operation: c_int,
    descriptor: c_int,
    events: u32,
    token: u64,
) -> Result<(), Errno> {
    let event = epoll_event { events, u64: token };
    let arguments =
        [instance as usize, operation as usize, descriptor as usize, &raw const event as usize];
    // SAFETY: the kernel only reads the event.
    checked(unsafe { syscall(libc::SYS_epoll_ctl, arguments) }).map(drop)
}

impl Epoll {
    /// Opens its descriptors, unless it has them. Says whether they are new.
    pub(crate) fn open(&self) -> Result<bool, Errno> {
        if self.is_open() {
            return Ok(false);
        }
        let survivors = self
            .descriptors()
            .map(|old| (self.mark.load(SeqCst) != 0 && self.is_own(old)).then_some(old));
        let instance = open_by(libc::SYS_epoll_create1, [libc::EPOLL_CLOEXEC as usize])?;
        let writable = open_by(libc::SYS_eventfd2, [0, libc::EFD_CLOEXEC as usize])
            .inspect_err(|_| close(instance))?;
        control(instance, libc::EPOLL_CTL_ADD, writable, 0, INTERRUPTION)
            .inspect_err(|_| [instance, writable].into_iter().for_each(close))?;
        let mark = Some(self.mark.load(SeqCst)).filter(|&mark| mark != 0).unwrap_or_else(take_mark);
        // SAFETY: the call takes no pointer.
        let set =
            |own: c_int| unsafe { syscall(libc::SYS_fcntl, [own as usize, F_SETSIG, mark.into()]) };
        self.mark.store(if [instance, writable].map(set) == [0, 0] { mark } else { 0 }, SeqCst);
        self.descriptors.store((instance as u64) << 32 | writable as u64, SeqCst);
        survivors.into_iter().flatten().for_each(close);
        Ok(true)
    }

    pub(crate) fn descriptors(&self) -> [c_int; 2] {
        let both = self.descriptors.load(SeqCst);
        [(both >> 32) as c_int, both as c_int]
    }

    fn is_own(&self, descriptor: c_int) -> bool {
        // SAFETY: the call takes no pointer.
        let found = unsafe { syscall(libc::SYS_fcntl, [descriptor as usize, F_GETSIG]) };
        let mark = self.mark.load(SeqCst);
        if mark == 0 {
            descriptor >= 0 && found != failure(libc::EBADF)
        } else {
            found == mark.into()
        }
    }

    /// Whether both numbers still stand for what we opened.
    pub(crate) fn is_open(&self) -> bool {
        self.descriptors().into_iter().all(|descriptor| self.is_own(descriptor))
    }

    /// The descriptors, with -1 for an instance that is no longer ours, so that a call on it fails.
    fn checked_descriptors(&self) -> [c_int; 2] {
        let [instance, writable] = self.descriptors();
        [if self.is_own(instance) { instance } else { -1 }, writable]
    }

    #[inline]
    pub(crate) fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    pub(crate) fn set_suspect(&self, is_suspect: bool) -> bool {
        self.is_suspect.swap(is_suspect, SeqCst)
    }

    /// Asks for one event when `descriptor` is ready for any of `events`, which it may be already.
    pub(crate) fn arm_once(&self, descriptor: c_int, events: u32) -> Result<(), Errno> {
        let token = u64::try_from(descriptor).map_err(|_| Errno::EBADF)?;
        let ([instance, _], events) =
            (self.checked_descriptors(), events | libc::EPOLLONESHOT as u32);
        match control(instance, libc::EPOLL_CTL_MOD, descriptor, events, token) {
            Err(Errno::ENOENT) => control(instance, libc::EPOLL_CTL_ADD, descriptor, events, token),
            result => result,
        }
    }

    /// Says whether `descriptor` had ever been armed. Any number will do: the eventfd stays.
    pub(crate) fn remove(&self, descriptor: c_int) -> bool {
        let [instance, writable] = self.checked_descriptors();
        descriptor != writable && control(instance, libc::EPOLL_CTL_DEL, descriptor, 0, 0).is_ok()
    }

    pub(crate) fn descriptor_of(event: &epoll_event) -> Option<c_int> {
        (event.u64 != INTERRUPTION).then_some(event.u64 as c_int)
    }

    fn take<'a>(&self, events: &'a mut [epoll_event], milliseconds: c_int) -> &'a [epoll_event] {
        let arguments = [
            self.checked_descriptors()[0] as usize,
            events.as_mut_ptr() as usize,
            events.len(),
            milliseconds as usize,
        ];
        // SAFETY: the kernel writes at most that many events.
        let result = unsafe { syscall(libc::SYS_epoll_pwait, arguments) };
        if result < 0 && result != failure(libc::EINTR) {
            self.set_suspect(true);
        }
        &events[..result.max(0) as usize]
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
        if ![NEVER, AT_ONCE].contains(&deadline) && poll(&mut [self.entry()], deadline) == Ok(0) {
            return &[];
        }
        let found: &[epoll_event] = self.take(events, if deadline == NEVER { -1 } else { 0 });
        if found.iter().any(|event| Epoll::descriptor_of(event).is_none()) {
            self.set_interruption(0);
        }
        found
    }

    /// Ends the present or the next wait. Safe in a signal handler.
    pub(crate) fn interrupt(&self) {
        self.set_interruption(libc::EPOLLOUT);
    }

    fn set_interruption(&self, events: c_int) {
        let [instance, writable] = self.checked_descriptors();
        if !self.is_own(writable)
            || control(instance, libc::EPOLL_CTL_MOD, writable, events as u32, INTERRUPTION)
                .is_err()
        {
            self.set_suspect(true);
        }
    }

    /// What `poll` needs to wait for its events, without taking any.
    pub(crate) fn entry(&self) -> pollfd {
        pollfd { fd: self.descriptors()[0], events: libc::POLLIN, revents: 0 }
    }

    /// For an instance that serves only to be interrupted: waits for that, for `deadline`, or until one
    /// of `entries` is ready. The first entry is its own.
    pub(crate) fn wait_with(&self, entries: &mut [pollfd], deadline: Nanos) -> Result<(), Errno> {
        entries[0] = self.entry();
        let result = poll(entries, deadline);
        if entries[0].revents != 0 {
            self.set_interruption(0);
        }
        result.map(drop)
    }
}

impl Drop for Epoll {
    fn drop(&mut self) {
        if let mark @ 1.. = *self.mark.get_mut() {
            MARKS.fetch_and(!(1 << (u64::BITS - u32::from(mark))), Relaxed);
        }
        self.descriptors()
            .into_iter()
            .filter(|&descriptor| self.is_own(descriptor))
            .for_each(close);
    }
}

fn poll(entries: &mut [pollfd], deadline: Nanos) -> Result<c_int, Errno> {
    let mut left = to_timespec(deadline.saturating_sub(now()));
    let timeout = if deadline == NEVER { 0 } else { &raw mut left as usize };
    // SAFETY: the kernel gets the slice with its own length, and our own timeout or none.
    checked(unsafe {
        syscall(libc::SYS_ppoll, [entries.as_mut_ptr() as usize, entries.len(), timeout])
    })
}
