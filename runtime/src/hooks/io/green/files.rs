//! The green forms of `read` and `write`, which may be given any kind of descriptor.
//!
//! They are tried with `RWF_NOWAIT`, which suits sockets and pipes. A regular file must never show
//! its effects: a read that the flag has cut short is completed, and a write is never tried with
//! it, since one made in pieces could be interleaved with another's.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_long, iovec};

use crate::hooks::hand_off::{is_slow, timed};
use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::remainder::{Remainder, finish, is_partial, on_file, on_socket, total};
use crate::hooks::io::waiter::Direction::{self, In, Out};
use crate::hooks::io::waiter::{WOULD_BLOCK, Waiter};
use crate::scheduler::{self, PreemptSignalBlock, blocking};

/// The cache holds whole sectors at the least, so a read that stops within one has met the end.
const SECTOR: u64 = 512;

/// The major number of `/dev/zero` and `/dev/urandom`.
const MEMORY_DEVICES: u32 = 1;

/// Whether `RWF_NOWAIT` may report an end of file that is not one, as readv(2) says of two releases.
static ENDS_MAY_BE_FALSE: AtomicBool = AtomicBool::new(false);

pub(in crate::hooks::io) fn note_kernel_release() {
    let is_affected = nix::sys::utsname::uname().is_ok_and(|names| {
        let release = names.release().as_encoded_bytes();
        release.starts_with(b"5.9.") || release.starts_with(b"5.10.")
    });
    ENDS_MAY_BE_FALSE.store(is_affected, Relaxed);
}

/// The buffers of a vectored call, or `None` if the kernel would refuse the list.
///
/// # Safety
/// `first` must be null, or point at `count` entries that stay unchanged for `'a`.
pub(in crate::hooks::io) unsafe fn buffer_list<'a>(
    first: *const iovec,
    count: c_int,
) -> Option<&'a [iovec]> {
    let is_valid = !first.is_null() && (0..=libc::UIO_MAXIOV).contains(&count);
    // SAFETY: `first` is not null, so it points at `count` entries, and `count` is not negative.
    is_valid.then(|| unsafe { std::slice::from_raw_parts(first, count as usize) })
}

/// # Safety
/// The buffers must be writable.
pub(in crate::hooks::io) unsafe fn read(source: Descriptor, buffers: &[iovec]) -> Option<c_long> {
    // `recv` would wait, and then take a datagram.
    if total(buffers) == 0 {
        return None;
    }
    // SAFETY: both calls read into the buffers, which are writable.
    Waiter::new(source, In).retry_until_ready(|| unsafe {
        source
            .as_socket(|| on_socket(source, In, buffers, libc::MSG_DONTWAIT))
            .or_else(|| read_unknown(source, buffers))
    })
}

/// # Safety
/// The buffers must be writable.
unsafe fn read_unknown(source: Descriptor, buffers: &[iovec]) -> Option<c_long> {
    // SAFETY: the buffers are writable, as `In` needs.
    let attempt = || unsafe { without_waiting(source, In, buffers) };
    let from_device = || {
        let _blocked = PreemptSignalBlock::if_on_worker();
        // SAFETY: as above. Not `preadv2`, which a sandbox may refuse.
        let read =
            || unsafe { source.call(libc::SYS_readv, [buffers.as_ptr() as usize, buffers.len()]) };
        timed(source.0, total(buffers), read)
    };
    let result = if !scheduler::has_blocked_lately() {
        attempt()?
    } else if is_slow(source.0) && is_storage(source) {
        // With `O_DIRECT`, even the attempt would wait.
        return Some(blocking(from_device));
    } else {
        timed(source.0, total(buffers), attempt)?
    };
    let is_miss = result == WOULD_BLOCK || (result == 0 && ENDS_MAY_BE_FALSE.load(Relaxed));
    if is_miss && source.position().is_some() && is_storage(source) {
        return (result == WOULD_BLOCK).then(|| blocking(from_device));
    }
    let stopped_at = is_partial(result, buffers).then(|| source.position()).flatten();
    let Some(position) = stopped_at.filter(|at| at.is_multiple_of(SECTOR) && is_storage(source))
    else {
        return Some(result);
    };
    // SAFETY: these are the same writable buffers.
    let rest = || unsafe { read_rest(source, buffers, result) };
    let has_more = source.status().is_some_and(|status| position < status.st_size as u64);
    Some(if has_more { blocking(rest) } else { rest() })
}

/// Whether a read of `source` fills its buffers, unless it meets the end.
fn is_storage(source: Descriptor) -> bool {
    source.status().is_some_and(|status| match status.st_mode & libc::S_IFMT {
        libc::S_IFREG | libc::S_IFBLK => true,
        libc::S_IFCHR => libc::major(status.st_rdev) == MEMORY_DEVICES,
        _ => false,
    })
}

/// Reads what is left of `buffers` after `moved` bytes, blocking the worker.
///
/// # Safety
/// The buffers must be writable.
#[cold]
unsafe fn read_rest(source: Descriptor, buffers: &[iovec], moved: c_long) -> c_long {
    let _blocked = PreemptSignalBlock::if_on_worker();
    let mut remainder = Remainder::new(buffers, moved);
    while let Some(buffers_left) = remainder.next() {
        // SAFETY: what is left lies within the caller's writable buffers.
        let result = unsafe { on_file(source, In, buffers_left, 0) }.max(0);
        if (result as usize) < total(buffers_left) {
            return remainder.moved + result;
        }
        remainder.advance(result);
    }
    remainder.moved
}

/// # Safety
/// The buffers must be readable.
pub(in crate::hooks::io) unsafe fn write(sink: Descriptor, buffers: &[iovec]) -> Option<c_long> {
    // `sendmsg` would send an empty datagram where `writev` sends none.
    if total(buffers) == 0 {
        return None;
    }
    let mut waiter = Waiter::new(sink, Out);
    // SAFETY: every call here goes `Out`, and so only reads the buffers.
    unsafe {
        let result = waiter.retry_until_ready(|| {
            sink.as_socket(|| on_socket(sink, Out, buffers, libc::MSG_DONTWAIT)).or_else(|| {
                sink.position().is_none().then(|| without_waiting(sink, Out, buffers))?
            })
        })?;
        let must_go_on = is_partial(result, buffers);
        Some(if must_go_on { finish(&mut waiter, buffers, result, 0) } else { result })
    }
}

/// `None` if the descriptor, the kernel or a sandbox may have refused the flag rather than the call.
///
/// # Safety
/// The buffers must be valid for `direction`.
unsafe fn without_waiting(
    descriptor: Descriptor,
    direction: Direction,
    buffers: &[iovec],
) -> Option<c_long> {
    // SAFETY: the buffers are valid for `direction`, which is passed on with them.
    let result = unsafe { on_file(descriptor, direction, buffers, libc::RWF_NOWAIT) };
    let refusals = [libc::EOPNOTSUPP, libc::EINVAL, libc::ENOSYS, libc::EPERM];
    (result >= 0 || !refusals.contains(&(-result as c_int))).then_some(result)
}
