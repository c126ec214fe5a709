//! The green form of `poll`.
//!
//! The result always comes from the kernel's own `poll`; the poller only says when to ask again.

use std::time::Duration;

use libc::{c_int, c_long, nfds_t, pollfd};

use crate::arch;
use crate::hooks::io::descriptor::poll_now;
use crate::hooks::io::waiter::{interest, park};
use crate::scheduler::PreemptSignalBlock;
use crate::sys::{self, NEVER, Nanos, keeping_errno};
use crate::task::step::deadline_after;

/// # Safety
/// `entries` must be readable and writable for `count` entries.
pub(in crate::hooks::io) unsafe fn poll(
    entries: *mut pollfd,
    count: nfds_t,
    timeout: c_int,
) -> Option<c_long> {
    let deadline = u64::try_from(timeout)
        .map_or(NEVER, |millis| deadline_after(Duration::from_millis(millis)));
    loop {
        // SAFETY: the caller's `count` entries stay valid until this call returns.
        let ready = unsafe { poll_now(entries, count) };
        if ready != 0 || (deadline != NEVER && sys::now() >= deadline) {
            return Some(ready);
        }
        let watched = match count as u32 {
            0 => &[],
            // SAFETY: the kernel has just read that many; it too takes the count as 32 bits.
            count => unsafe { std::slice::from_raw_parts(entries, count as usize) },
        };
        if keeping_errno(|| park_on(watched, deadline)).is_none() {
            let mut left = sys::clock::to_timespec(deadline.saturating_sub(sys::now()));
            let timeout = if deadline == NEVER { 0 } else { &raw mut left as usize };
            let _blocked = PreemptSignalBlock::if_on_worker();
            // SAFETY: the entries are valid for `poll`, and the timeout is null or our own.
            return Some(unsafe {
                arch::syscall(libc::SYS_ppoll, [entries as usize, count as usize, timeout])
            });
        }
    }
}

/// `None` if the thread could not park.
fn park_on(entries: &[pollfd], deadline: Nanos) -> Option<bool> {
    let interest_in = |entry: &pollfd| interest(entry.fd, entry.events);
    if let [only @ pollfd { fd: 0.., .. }] = entries {
        return park(&mut [interest_in(only)], deadline).ok();
    }
    let mut interests = Vec::new();
    interests.try_reserve_exact(entries.len()).ok()?;
    interests.extend(entries.iter().filter(|entry| entry.fd >= 0).map(interest_in));
    park(&mut interests, deadline).ok()
}
