//! The hooks for waiting on several descriptors: `poll`, `select`, epoll and their variants.
//!
//! # Pointer arguments
//!
//! By libc's contract, entries, sets and events are valid for the counts beside them until the call
//! returns, and a timeout or a mask is null or valid. `next` gets the arguments unchanged.

use std::time::Duration;

use libc::{
    c_int, c_long, epoll_event, fd_set, nfds_t, pollfd, sigset_t, size_t, ssize_t, timespec,
    timeval,
};

use super::cancel::{CancelCheck, is_on_worker_or_cancellable};
use super::descriptor::Descriptor;
use super::{dispatch, green};
use crate::hooks::sleep::deadline_of;
use crate::sys::{self, AT_ONCE, NEVER, Nanos, signals};
use crate::task::step::deadline_after;

fn after_millis(timeout: c_int) -> Nanos {
    match u64::try_from(timeout) {
        Ok(0) => AT_ONCE,
        Ok(millis) => deadline_after(Duration::from_millis(millis)),
        Err(_) => NEVER,
    }
}

/// `None` for a time that the kernel would refuse.
fn after(timeout: Option<&timespec>) -> Option<Nanos> {
    timeout.map_or(Some(NEVER), |time| deadline_of(time, false))
}

/// `None` if `mask` lets in a signal that is blocked. The caller then waits for that too, which only an
/// OS thread can do.
fn unless_awaiting_signal(mask: Option<&sigset_t>) -> Option<()> {
    mask.is_none_or(|mask| signals::mask() & !signals::bits_of(mask) == 0).then_some(())
}

/// As in the kernel, `timeout` is left with the time that was not used.
///
/// # Safety
/// As for [`green::poll::select`].
unsafe fn green_select(
    count: c_int,
    sets: [*mut fd_set; 3],
    timeout: Option<&mut timeval>,
) -> Option<c_long> {
    let length = |time: &timeval| {
        let (seconds, micros) = (time.tv_sec.try_into().ok()?, time.tv_usec.try_into().ok()?);
        Some(Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros)))
    };
    let deadline =
        timeout.as_deref().map_or(Some(NEVER), |time| length(time).map(deadline_after))?;
    // SAFETY: the caller vouches for the sets.
    let result = unsafe { green::poll::select(count, sets, deadline) }?;
    if let Some(time) = timeout.filter(|_| deadline != NEVER) {
        let left = Duration::from_nanos(deadline.saturating_sub(sys::now()));
        (time.tv_sec, time.tv_usec) = (left.as_secs() as _, left.subsec_micros().into());
    }
    Some(result)
}

hooks! {
    only_if is_on_worker_or_cancellable;

    fn poll(entries: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let cancel = if timeout == 0 { CancelCheck::NONE } else { green::poll::cancel_check(entries, count) };
            dispatch(&poll::HOOK, cancel, || Some(green::poll::poll(entries, count, after_millis(timeout))), || poll::next(entries, count, timeout) as ssize_t) as c_int
        }
    }

    fn ppoll(entries: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let green = || {
                unless_awaiting_signal(mask.as_ref())?;
                Some(green::poll::poll(entries, count, after(timeout.as_ref())?))
            };
            let is_at_once = timeout.as_ref().is_some_and(|time| (time.tv_sec, time.tv_nsec) == (0, 0));
            let cancel = if is_at_once { CancelCheck::NONE } else { green::poll::cancel_check(entries, count) };
            dispatch(&ppoll::HOOK, cancel, green, || ppoll::next(entries, count, timeout, mask) as ssize_t) as c_int
        }
    }

    fn select(count: c_int, read: *mut fd_set, write: *mut fd_set, error: *mut fd_set, timeout: *mut timeval) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            dispatch(&select::HOOK, CancelCheck::NONE, || green_select(count, [read, write, error], timeout.as_mut()), || select::next(count, read, write, error, timeout) as ssize_t) as c_int
        }
    }

    fn pselect(count: c_int, read: *mut fd_set, write: *mut fd_set, error: *mut fd_set, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let green = || {
                unless_awaiting_signal(mask.as_ref())?;
                green::poll::select(count, [read, write, error], after(timeout.as_ref())?)
            };
            dispatch(&pselect::HOOK, CancelCheck::NONE, green, || pselect::next(count, read, write, error, timeout, mask) as ssize_t) as c_int
        }
    }

    fn epoll_wait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let green = || Some(green::epoll::wait(Descriptor(epoll), events, most, after_millis(timeout)));
            dispatch(&epoll_wait::HOOK, CancelCheck::NONE, green, || epoll_wait::next(epoll, events, most, timeout) as ssize_t) as c_int
        }
    }

    fn epoll_pwait(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: c_int, mask: *const sigset_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let green = || {
                unless_awaiting_signal(mask.as_ref())?;
                Some(green::epoll::wait(Descriptor(epoll), events, most, after_millis(timeout)))
            };
            dispatch(&epoll_pwait::HOOK, CancelCheck::NONE, green, || epoll_pwait::next(epoll, events, most, timeout, mask) as ssize_t) as c_int
        }
    }

    /// New in glibc 2.35, so there may be no next definition.
    fn epoll_pwait2(epoll: c_int, events: *mut epoll_event, most: c_int, timeout: *const timespec, mask: *const sigset_t) -> c_int {
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe {
            let green = || {
                unless_awaiting_signal(mask.as_ref())?;
                Some(green::epoll::wait(Descriptor(epoll), events, most, after(timeout.as_ref())?))
            };
            let plain = || if epoll_pwait2::HOOK.next.is_resolved() {
                epoll_pwait2::next(epoll, events, most, timeout, mask) as ssize_t
            } else {
                libc::syscall(libc::SYS_epoll_pwait2, epoll, events, most, timeout, mask, size_of::<u64>()) as ssize_t
            };
            dispatch(&epoll_pwait2::HOOK, CancelCheck::NONE, green, plain) as c_int
        }
    }

    // C that is compiled with `_FORTIFY_SOURCE` calls these, and libc's own go round the hooks. An
    // overflow is left to libc to report.

    fn __poll_chk(entries: *mut pollfd, count: nfds_t, timeout: c_int, room: size_t) -> c_int {
        let fits = count as usize <= room / size_of::<pollfd>();
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe { if fits { poll(entries, count, timeout) } else { __poll_chk::next(entries, count, timeout, room) } }
    }

    fn __ppoll_chk(entries: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t, room: size_t) -> c_int {
        let fits = count as usize <= room / size_of::<pollfd>();
        // SAFETY: see "Pointer arguments" at the top of this file.
        unsafe { if fits { ppoll(entries, count, timeout, mask) } else { __ppoll_chk::next(entries, count, timeout, mask, room) } }
    }
}
