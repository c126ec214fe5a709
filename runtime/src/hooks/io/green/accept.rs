//! The green form of `accept`, which has no flag that keeps it from blocking.
//!
//! A thread accepts only when it has seen a connection waiting, and only one green thread at a time
//! looks and accepts on one listener, through whichever duplicate. An OS thread or another process
//! can still take the connection in between; the call then blocks its worker until the next, or a cancel.

use std::ptr::NonNull;

use libc::{c_int, c_long, ino_t, sockaddr, socklen_t};

use crate::hooks::io::cancel::CancelCheck;
use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::waiter::{WOULD_BLOCK, Waiter};
use crate::scheduler::PreemptSignalBlock;
use crate::sync::SpinLock;
use crate::sync::list::{Linked, Links, List};
use crate::sys::failure;
use crate::sys::process::PerProcess;
use crate::task::NoPreempt;

/// One thread's sole right to accept on a listener.
struct AcceptLock {
    listener: ino_t,
    links: Links<AcceptLock>,
}

impl Linked for AcceptLock {
    fn links(&self) -> &Links<AcceptLock> {
        &self.links
    }
}

/// The locks that are held. A holder stays on its worker, so there are never more than workers.
static ACCEPT_LOCKS: PerProcess<SpinLock<List<AcceptLock>>> =
    PerProcess::new(|| SpinLock::new(List::new()));

/// Runs `work`, unless another thread holds the lock on `listener`.
fn with_accept_lock(listener: ino_t, work: impl FnOnce() -> c_long) -> Option<c_long> {
    struct Unlock<'a>(&'a AcceptLock);
    impl Drop for Unlock<'_> {
        fn drop(&mut self) {
            // SAFETY: the lock was listed just before this guard was made.
            unsafe { ACCEPT_LOCKS.lock(&NoPreempt::new()).remove(NonNull::from(self.0)) };
        }
    }
    // Now, since its first use allocates.
    let all: &SpinLock<List<AcceptLock>> = &ACCEPT_LOCKS;
    let _blocked = PreemptSignalBlock::if_on_worker();
    let lock = AcceptLock { listener, links: Links::new() };
    {
        let guard = NoPreempt::new();
        let locks: &mut List<AcceptLock> = &mut all.lock(&guard);
        // SAFETY: every listed lock is alive, since `Unlock` removes it before it goes.
        unsafe {
            if locks.iter().any(|other| other.as_ref().listener == listener) {
                return None;
            }
            locks.push_back(NonNull::from(&lock));
        }
    }
    let _unlock = Unlock(&lock);
    Some(work())
}

/// # Safety
/// `peer` must be null, or `size` must be writable and `peer` writable for `*size` bytes.
pub(in crate::hooks::io) unsafe fn accept(
    listener: Descriptor,
    peer: *mut sockaddr,
    size: *mut socklen_t,
    flags: c_int,
) -> Option<c_long> {
    let mut waiter = Waiter::contended(listener);
    if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) != 0 || !waiter.is_blocking_socket() {
        return None;
    }
    let identity = listener.status()?.st_ino;
    let accept_if_ready = || {
        if listener.ready_for(libc::POLLIN) == 0 {
            return WOULD_BLOCK;
        }
        // SAFETY: the kernel writes only through `peer` and `size`, which the caller allows.
        let call = || unsafe {
            listener.call(libc::SYS_accept4, [peer as usize, size as usize, flags as usize])
        };
        CancelCheck::on(listener).raw(call)
    };
    let mut is_first = true;
    waiter.retry_until_ready(|| {
        let result = with_accept_lock(identity, accept_if_ready).unwrap_or(WOULD_BLOCK);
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
