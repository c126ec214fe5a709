//! The OS thread that watches, with `poll`, the epoll instances that the kernel refuses to nest in a
//! poller. The process has one, from the first refusal on.

use std::sync::{Mutex, OnceLock, PoisonError};

use libc::{c_short, pollfd};
use nix::errno::Errno;

use super::Interest;
use crate::scheduler::enqueue::inject_from_anywhere;
use crate::scheduler::pool::start_background_thread;
use crate::sync::SpinLock;
use crate::sync::list::List;
use crate::sys::epoll::Epoll;
use crate::sys::process::PerProcess;
use crate::sys::{self, NEVER};
use crate::task::{Batch, NoPreempt};
use crate::tuning::LONGEST_IO_PAUSE;

/// Each stays in place, with its event, until its thread has removed it under the lock.
static INTERESTS: PerProcess<SpinLock<List<Interest>>> =
    PerProcess::new(|| SpinLock::new(List::new()));
static INTERRUPTER: PerProcess<OnceLock<Epoll>> = PerProcess::new(OnceLock::new);

const UNUSED: pollfd = pollfd { fd: -1, events: 0, revents: 0 };

/// # Safety
/// `interest` must be unlisted, and stay in place with its event until it is removed.
#[cold]
pub(super) unsafe fn add(interest: &Interest) -> Result<(), Errno> {
    let interrupter = start()?;
    interest.has_overflowed.set(true);
    // SAFETY: it is in no list, and stays in place while it is in this one.
    unsafe { INTERESTS.lock(&NoPreempt::new()).push_back(interest.into()) };
    interrupt(interrupter);
    Ok(())
}

/// # Safety
/// `interest` must have been added, and not removed since.
#[cold]
pub(super) unsafe fn remove(interest: &Interest) {
    // SAFETY: it is in this list.
    unsafe { INTERESTS.lock(&NoPreempt::new()).remove(interest.into()) };
    // While `poll` sleeps it keeps each file open, which the program may be about to close.
    INTERRUPTER.get().inspect(|interrupter| interrupt(interrupter));
}

fn interrupt(interrupter: &Epoll) {
    interrupter.interrupt();
    if interrupter.is_suspect() {
        sys::write_to_stderr(
            b"fescue: the program has closed the descriptors by which the runtime watches its epoll \
              instances; close only those that you own, or set FESCUE_IO_HOOKS=off\n",
        );
        std::process::abort();
    }
}

fn start() -> Result<&'static Epoll, Errno> {
    static STARTING: PerProcess<Mutex<()>> = PerProcess::new(Mutex::default);
    if let Some(interrupter) = INTERRUPTER.get() {
        return Ok(interrupter);
    }
    let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
    if INTERRUPTER.get().is_none() {
        // Its first use allocates, which the later ones must not.
        let (_, interrupter) = (&*INTERESTS, Epoll::default());
        interrupter.open()?;
        start_background_thread("fescue-poll", run).map_err(|_| Errno::EAGAIN)?;
        INTERRUPTER.get_or_init(|| interrupter);
    }
    Ok(INTERRUPTER.wait())
}

fn run() {
    let interrupter = INTERRUPTER.wait();
    sys::request_short_kernel_slice();
    let mut entries: Vec<pollfd> = vec![UNUSED];
    loop {
        while !list_entries(&mut entries) {
            entries.reserve(entries.capacity());
        }
        if interrupter.wait_with(&mut entries, NEVER).is_ok() {
            entries.retain(|entry| entry.revents != 0);
        } else {
            // There may be more than `ulimit -n` allows. All their threads try again after a while.
            sys::sleep_until(sys::now() + LONGEST_IO_PAUSE);
        }
        entries.sort_unstable_by_key(|entry| entry.fd);
        end_waits(&entries);
    }
}

/// Fills `entries` from the second on. False if they do not fit, since it must not allocate.
fn list_entries(entries: &mut Vec<pollfd>) -> bool {
    entries.clear();
    entries.push(UNUSED);
    let guard = NoPreempt::new();
    // SAFETY: a listed interest and its event are alive while we hold the lock.
    INTERESTS.lock(&guard).iter().map(|interest| unsafe { interest.as_ref() }).all(|interest| {
        let fits = entries.len() < entries.capacity();
        // SAFETY: as above.
        if fits && !interest.waiter.is_some_and(|event| unsafe { event.as_ref() }.is_notified()) {
            entries.push(pollfd {
                fd: interest.descriptor,
                events: interest.events as c_short,
                revents: 0,
            });
        }
        fits
    })
}

/// `ready` is sorted by descriptor.
fn end_waits(ready: &[pollfd]) {
    let (guard, mut threads) = (NoPreempt::new(), Batch::new());
    for interest in INTERESTS.lock(&guard).iter() {
        // SAFETY: it is listed, and we hold the lock.
        unsafe {
            if ready.binary_search_by_key(&interest.as_ref().descriptor, |entry| entry.fd).is_ok() {
                interest.as_ref().end_wait(&mut threads);
            }
        }
    }
    threads.for_each(|thread| inject_from_anywhere(thread, &guard));
}
