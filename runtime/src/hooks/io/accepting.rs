//! The green form of `accept`, which has no flag that keeps it from blocking.
//!
//! A thread accepts only when it has seen a connection waiting, and only one green thread at a time
//! looks and accepts on one listener, through whichever duplicate. An OS thread or another process
//! can still take the connection in between; the call then blocks its worker until the next.

use std::ptr::NonNull;

use libc::{c_int, c_long, ino_t, sockaddr, socklen_t};

use super::descriptor::Descriptor;
use super::waiter::{Direction, WOULD_BLOCK, Waiter};
use crate::list::{Linked, Links, List};
use crate::local::NoPreempt;
use crate::scheduler::NoTicks;
use crate::spin_lock::SpinLock;
use crate::sys::raw::failure;

/// One thread's sole right to accept on a listener.
struct Claim {
    listener: ino_t,
    links: Links<Claim>,
}

impl Linked for Claim {
    fn links(&self) -> &Links<Claim> {
        &self.links
    }
}

/// A claim is held without leaving the worker, so there are never more than there are workers.
static CLAIMS: SpinLock<List<Claim>> = SpinLock::new(List::new());

/// Runs `work`, unless another thread has a claim on `listener`.
fn with_claim(listener: ino_t, work: impl FnOnce() -> c_long) -> Option<c_long> {
    let _no_ticks = NoTicks::if_on_worker();
    let claim = Claim { listener, links: Links::new() };
    {
        let guard = NoPreempt::new();
        let claims: &mut List<Claim> = &mut CLAIMS.lock(&guard);
        // SAFETY: a claim stays in place while it is listed: `work` does not unwind.
        unsafe {
            if claims.iter().any(|other| other.as_ref().listener == listener) {
                return None;
            }
            claims.push_back(NonNull::from(&claim));
        }
    }
    let result = work();
    // SAFETY: it was listed above.
    unsafe { CLAIMS.lock(&NoPreempt::new()).remove(NonNull::from(&claim)) };
    Some(result)
}

/// # Safety
/// As for `accept4`.
pub(super) unsafe fn accept(
    listener: Descriptor,
    peer: *mut sockaddr,
    size: *mut socklen_t,
    flags: c_int,
) -> Option<c_long> {
    let mut waiter = Waiter::new(listener, Direction::In);
    if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) != 0 || !waiter.is_blocking_socket() {
        return None;
    }
    let identity = listener.status()?.st_ino;
    let accept_if_ready = || -> c_long {
        if listener.ready_for(libc::POLLIN) == 0 {
            return WOULD_BLOCK;
        }
        // SAFETY: as the caller promised.
        unsafe { listener.call(libc::SYS_accept4, [peer as usize, size as usize, flags as usize]) }
    };
    let mut is_first = true;
    waiter.persist(|| {
        let result = with_claim(identity, accept_if_ready).unwrap_or(WOULD_BLOCK);
        if result == WOULD_BLOCK && std::mem::take(&mut is_first) {
            // The kernel makes both of these checks before it waits.
            if listener.option(libc::SO_ACCEPTCONN) != Some(1) {
                return None;
            } else if is_out_of_descriptors(listener) {
                return Some(failure(libc::EMFILE));
            }
        }
        Some(result)
    })
}

fn is_out_of_descriptors(any: Descriptor) -> bool {
    // SAFETY: neither call takes a pointer, and the duplicate is ours.
    unsafe {
        let duplicate = any.call(libc::SYS_fcntl, [libc::F_DUPFD_CLOEXEC as usize]);
        if duplicate >= 0 {
            Descriptor(duplicate as c_int).call(libc::SYS_close, []);
        }
        duplicate == failure(libc::EMFILE)
    }
}
