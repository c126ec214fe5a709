//! The green form of waiting for a child. A pidfd says when one given child has exited; any other
//! wait is left to a spare.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_long, pid_t};
use nix::sys::resource::{Resource, getrlimit};

use crate::arch::syscall;
use crate::hooks::io::descriptor::Descriptor;
use crate::hooks::io::waiter::{interest, park};
use crate::hooks::sleep::park_until;
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::{self, Nanos, keeping_errno};
use crate::tuning::{
    CHILD_POLL_FRACTION, DESCRIPTORS_PER_PIDFD, FIRST_CHILD_RECHECK, LONGEST_CHILD_POLL,
};

/// Whose exit a call waits for.
#[derive(Clone, Copy)]
pub(in crate::hooks::io) enum Awaited {
    Id(pid_t),
    Pidfd(Descriptor),
    /// It is not one child's, or not only an exit.
    Other,
}

/// How many pidfds the runtime has open.
static PIDFDS: AtomicU64 = AtomicU64::new(0);

/// A pidfd of our own.
struct Pidfd(Descriptor);

impl Pidfd {
    /// `None` also if the program may need the descriptor, since the kernel's wait takes none.
    fn open(child: pid_t) -> Option<Pidfd> {
        let (limit, _) = keeping_errno(|| getrlimit(Resource::RLIMIT_NOFILE)).ok()?;
        let share = limit / DESCRIPTORS_PER_PIDFD;
        PIDFDS.fetch_update(Relaxed, Relaxed, |count| (count < share).then_some(count + 1)).ok()?;
        // SAFETY: the call takes no pointers.
        let opened = unsafe { syscall(libc::SYS_pidfd_open, [child as usize]) };
        let own = Pidfd(Descriptor(opened as c_int));
        (0..limit - share).contains(&(opened as u64)).then_some(own)
    }
}

impl Drop for Pidfd {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours, or negative.
        unsafe { self.0.call(libc::SYS_close, []) };
        PIDFDS.fetch_sub(1, Relaxed);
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
        Awaited::Id(child) => park_for_id(child, attempt),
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

/// A time no more than `pause` from now at which other waits end too, so that one wake-up of a worker
/// serves them all.
fn within(pause: Nanos) -> Nanos {
    (sys::now() | ((1 << pause.ilog2()) - 1)) + 1
}

/// While it can have no pidfd, it looks again after a fraction of the time that it has waited.
fn park_for_id(child: pid_t, attempt: impl Fn() -> Option<c_long>) -> Option<c_long> {
    let began = sys::now();
    loop {
        if let Some(own) = Pidfd::open(child) {
            return park_for(own.0, attempt);
        }
        let pause = ((sys::now() - began) / CHILD_POLL_FRACTION)
            .clamp(FIRST_CHILD_RECHECK, LONGEST_CHILD_POLL);
        park_until(within(pause));
        if let Some(result) = attempt() {
            return Some(result);
        }
    }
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
        park(&mut [interest(pidfd.0, libc::POLLIN)], within(recheck).into()).ok()?;
        recheck = recheck.saturating_mul(16).min(Nanos::MAX / 4);
    }
}
