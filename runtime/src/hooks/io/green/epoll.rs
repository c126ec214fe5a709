//! The green form of `epoll_wait`: the program's instance is itself a descriptor that becomes ready.

use libc::{c_int, c_long, epoll_event, timespec};

use crate::hooks::io::cancel::CancelCheck;
use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::waiter::{park, take_lead, until_ready};
use crate::scheduler::Interest;
use crate::sys::Nanos;

/// # Safety
/// `events` must be writable for `most` entries.
pub(in crate::hooks::io) unsafe fn wait(
    instance: Descriptor,
    events: *mut epoll_event,
    most: c_int,
    deadline: Nanos,
) -> c_long {
    let in_millis = |time: &timespec| {
        let millis = time.tv_sec * 1_000 + (time.tv_nsec + 999_999) / 1_000_000;
        c_int::try_from(millis).unwrap_or(c_int::MAX)
    };
    // SAFETY: the kernel writes at most that many events, and the timeout is null or a `timespec`.
    let call = |timeout: usize| unsafe {
        let millis = (timeout as *const timespec).as_ref().map_or(-1, in_millis);
        instance.call(libc::SYS_epoll_pwait, [events as usize, most as usize, millis as usize])
    };
    let mut leader = None;
    until_ready(deadline, CancelCheck::NONE, call, |has_waited, until| {
        // Woken in vain, it probably shares the instance with other threads.
        if has_waited && !take_lead(&mut leader, instance, until) {
            return Some(true);
        }
        let parked = park(&mut [Interest::in_epoll(instance.0)], until).ok();
        if parked.is_none() {
            leader = None;
        }
        parked
    })
}
