//! The green forms of `poll` and `select`.
//!
//! The result always comes from the kernel's own call; the poller only says when to ask again.

use libc::{c_int, c_long, c_short, c_ulong, fd_set, nfds_t, pollfd};

use crate::arch::syscall;
use crate::hooks::io::cancel::CancelCheck;
use crate::hooks::io::descriptor::{Descriptor, poll_now};
use crate::hooks::io::waiter::{interest, park, until_ready};
use crate::sys::{self, Nanos, keeping_errno};
use crate::task::cancel::Until;
use crate::tuning::LONGEST_IO_PAUSE;

/// # Safety
/// `entries` must be readable and writable for `count` entries.
pub(in crate::hooks::io) unsafe fn poll(
    entries: *mut pollfd,
    count: nfds_t,
    deadline: Nanos,
) -> c_long {
    // SAFETY: the entries are valid for `poll`, and the timeout is null or the caller's own.
    let call = |timeout: usize| unsafe {
        syscall(libc::SYS_ppoll, [entries as usize, count as usize, timeout])
    };
    // SAFETY: the entries are readable.
    let cancel = unsafe { cancel_check(entries, count) };
    until_ready(deadline, cancel, call, |_, until| {
        let watched = match count as u32 {
            0 => &[],
            // SAFETY: the kernel has just read that many; it too takes the count as 32 bits.
            count => unsafe { std::slice::from_raw_parts(entries, count as usize) },
        };
        park_on(watched, until)
    })
}

/// A `poll` of one descriptor is a wait on that, as in `connect_timeout`. One of several is an event
/// loop's, which would not expect the error.
///
/// # Safety
/// `entries` must be null, or readable for `count` entries.
pub(in crate::hooks::io) unsafe fn cancel_check(
    entries: *const pollfd,
    count: nfds_t,
) -> CancelCheck {
    // SAFETY: there is one.
    let only = if count == 1 { unsafe { entries.as_ref() } } else { None };
    only.map_or(CancelCheck::NONE, |only| CancelCheck::on(Descriptor(only.fd)))
}

/// `None` if the thread could not park.
fn park_on(entries: &[pollfd], until: Until) -> Option<bool> {
    let interest_in = |entry: &pollfd| interest(entry.fd, entry.events);
    if let [only @ pollfd { fd: 0.., .. }] = entries {
        return park(&mut [interest_in(only)], until).ok();
    }
    let mut interests = Vec::new();
    interests.try_reserve_exact(entries.len()).ok()?;
    interests.extend(entries.iter().filter(|entry| entry.fd >= 0).map(interest_in));
    park(&mut interests, until).ok()
}

const WORD: usize = c_ulong::BITS as usize;

/// What the sets for reading, writing and exceptions each wait for.
const EVENTS: [c_short; 3] = [libc::POLLIN, libc::POLLOUT, libc::POLLPRI];

/// # Safety
/// Each set must be null, or readable and writable as far as the kernel would use it.
pub(in crate::hooks::io) unsafe fn select(
    count: c_int,
    sets: [*mut fd_set; 3],
    deadline: Nanos,
) -> Option<c_long> {
    // The kernel stops at the end of its table of descriptors, and so may the caller's sets.
    let bits = usize::try_from(count)
        .ok()
        .filter(|&bits| bits <= libc::FD_SETSIZE || Descriptor(count - 1).status().is_some())?;
    let (sets, words) = (sets.map(|set| set.cast::<c_ulong>()), bits.div_ceil(WORD));
    let read = |set: *mut c_ulong| {
        // SAFETY: there are that many words, which a byte array need not have aligned.
        (0..words).map(|word| unsafe { set.add(word).read_unaligned() }).collect()
    };
    let asked: [Vec<c_ulong>; 3] =
        keeping_errno(|| sets.map(|set| if set.is_null() { Vec::new() } else { read(set) }));
    // SAFETY: the sets are valid for `select`. Its last attempt has cleared them, so each gets back
    // what it held. The timeout is null or the caller's own.
    let call = |timeout: usize| unsafe {
        for (set, asked) in sets.iter().zip(&asked) {
            asked
                .iter()
                .enumerate()
                .for_each(|(word, &value)| set.add(word).write_unaligned(value));
        }
        syscall(
            libc::SYS_pselect6,
            [bits, sets[0] as usize, sets[1] as usize, sets[2] as usize, timeout],
        )
    };
    Some(until_ready(deadline, CancelCheck::NONE, call, |has_waited, _| {
        let mut entries = entries_of(&asked, bits);
        let mut deadline = deadline;
        // The poller reports every hang-up and error, but some sets do not count those.
        // SAFETY: the vector holds that many.
        if has_waited && unsafe { poll_now(entries.as_mut_ptr(), entries.len() as nfds_t) } > 0 {
            let counts = |entry: &pollfd| {
                entry.revents == 0
                    || entry.revents & entry.events != 0
                    || entry.events & libc::POLLIN != 0
            };
            entries.retain(counts);
            deadline = deadline.min(sys::now() + LONGEST_IO_PAUSE);
        }
        park_on(&entries, deadline.into())
    }))
}

fn entries_of(sets: &[Vec<c_ulong>; 3], bits: usize) -> Vec<pollfd> {
    let events_of = |bit: usize| -> c_short {
        let is_in =
            |set: &[c_ulong]| set.get(bit / WORD).is_some_and(|word| word >> (bit % WORD) & 1 != 0);
        sets.iter().zip(EVENTS).filter(|(set, _)| is_in(set)).map(|(_, events)| events).sum()
    };
    let entries =
        (0..bits).map(|bit| pollfd { fd: bit as c_int, events: events_of(bit), revents: 0 });
    entries.filter(|entry| entry.events != 0).collect()
}
