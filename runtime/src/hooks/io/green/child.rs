//! The green form of waiting for a child. A pidfd says when one given child has exited; any other
//! wait is left to a spare.

use libc::{c_int, c_long, pid_t};

use crate::arch::syscall;
use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::waiter::{interest, park};
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::{self, keeping_errno};
use crate::tuning::FIRST_CHILD_RECHECK;

use nix::sys::resource::{Resource, getrlimit};

/// Whose exit a call waits for.
#[derive(Clone, Copy)]
pub(in crate::hooks::io) enum Awaited {
    Id(pid_t),
    Pidfd(Descriptor),
    /// It is not one child's, or not only an exit.
    Other,
}

/// A pidfd of our own.
struct Pidfd(Descriptor);

impl Pidfd {
    /// `None` also if the program is running short of descriptors, since the call takes none by itself.
    fn open(child: pid_t) -> Option<Pidfd> {
        // SAFETY: the call takes no pointers.
        let opened = unsafe { syscall(libc::SYS_pidfd_open, [child as usize]) };
        let own = (opened >= 0).then(|| Pidfd(Descriptor(opened as c_int)))?;
        let (limit, _) = keeping_errno(|| getrlimit(Resource::RLIMIT_NOFILE)).ok()?;
        (opened as u64 <= limit / 4 * 3).then_some(own)
    }
}

impl Drop for Pidfd {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { self.0.call(libc::SYS_close, []) };
    }
}

/// `call` makes the system call with the options that it is given added. It returns `None` if
/// `WNOHANG` has kept it from waiting.
pub(in crate::hooks::io) fn wait(
    awaited: Awaited,
    call: impl Fn(c_int) -> Option<c_long>,
) -> Option<c_long> {
    let attempt = || call(libc::WNOHANG);
    let parked = attempt().or_else(|| match awaited {
        Awaited::Id(child) => {
            Pidfd::open(child).and_then(|own| park_for(own.0, attempt)).or_else(attempt)
        }
        Awaited::Pidfd(pidfd) => pidfd.is_blocking().then(|| park_for(pidfd, attempt))?,
        Awaited::Other => None,
    });
    parked.or_else(|| {
        scheduler::blocking(|| {
            let _blocked = PreemptSignalBlock::if_on_worker();
            call(0)
        })
    })
}

/// `None` if only the blocking call can tell.
fn park_for(pidfd: Descriptor, attempt: impl Fn() -> Option<c_long>) -> Option<c_long> {
    let mut recheck = FIRST_CHILD_RECHECK;
    loop {
        let has_exited = pidfd.ready_for(libc::POLLIN) != 0;
        // Also before the first wait: another thread may have reaped the child, and its id be reused.
        let result = attempt();
        // One that has exited and cannot be reaped is still with its tracer.
        if result.is_some() || has_exited {
            return result;
        }
        park(&mut [interest(pidfd.0, libc::POLLIN)], sys::now().saturating_add(recheck)).ok()?;
        recheck = recheck.saturating_mul(4);
    }
}
