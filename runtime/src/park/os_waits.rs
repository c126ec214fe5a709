//! The OS threads that wait in fescue, listed so that dumps and deadlock reports can include them.
//!
//! A thread cannot leave its wait while the list is locked. One that has waited for a while looks
//! for a deadlock itself, since there may be no runtime to do so.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::Ordering;

use crate::bell::sleep_on;
use crate::inspect::{PATROL_INTERVAL, patrol};
use crate::label::{self, Label};
use crate::list::{Linked, Links, List};
use crate::local::{Local, NoPreempt};
use crate::parker::Parker;
use crate::scheduler;
use crate::sighting::{Sighting, ThreadState};
use crate::spin_lock::SpinLock;
use crate::sys::{self, NEVER, Nanos};
use crate::task::{Task, TaskRef};

struct OsWait {
    links: Links<OsWait>,
    parker: NonNull<Parker>,
    label: *const Label,
    task: Option<NonNull<Task>>,
    mark: usize,
    has_timeout: bool,
}

impl Linked for OsWait {
    fn links(&self) -> &Links<OsWait> {
        &self.links
    }
}

static WAITS: SpinLock<List<OsWait>> = SpinLock::new(List::new());

const NESTED_WAIT: Nanos = 1_000_000;

thread_local!(static IS_PATROLLING: Cell<bool> = const { Cell::new(false) });

/// Blocks the OS thread until the open `parker` is closed (true) or `deadline` passes.
#[inline(never)]
pub(crate) fn sleep(parker: &Parker, deadline: Nanos) -> bool {
    let local = Local::get();
    if local.is_in_runtime() || scheduler::is_green() {
        return sleep_on(parker, deadline);
    }
    if IS_PATROLLING.get() {
        // The patrol allocates, and the allocator's lock may be the very one that this thread is
        // already queued for. The wake-up would go there, so this wait ends early and tries again.
        return sleep_on(parker, deadline.min(sys::now() + NESTED_WAIT));
    }
    let wait = OsWait {
        links: Links::new(),
        parker: parker.into(),
        label: local.label.load(Ordering::Relaxed),
        task: local.task(),
        mark: label::own_mark(),
        has_timeout: deadline != NEVER,
    };
    // SAFETY: nothing below unwinds, so it is removed before it goes.
    unsafe { WAITS.lock(&NoPreempt::new()).push_back(NonNull::from(&wait)) };
    if deadline == NEVER {
        patrol_until_woken(parker);
    }
    let woken = sleep_on(parker, deadline);
    // SAFETY: it was pushed above.
    unsafe { WAITS.lock(&NoPreempt::new()).remove(NonNull::from(&wait)) };
    woken
}

/// The intervals double, so that a long wait costs next to nothing, and yet a standstill is found
/// whose last step nobody saw, such as the end of another OS thread.
fn patrol_until_woken(parker: &Parker) {
    let (mut since, mut interval) = (sys::now(), PATROL_INTERVAL);
    let mut next = since + interval;
    while !sleep_on(parker, next) {
        IS_PATROLLING.set(true);
        next = patrol(since).unwrap_or_else(|| {
            (since, interval) = (sys::now() + interval, interval.saturating_mul(2));
            sys::now().saturating_add(interval)
        });
        IS_PATROLLING.set(false);
    }
}

pub(crate) fn sightings() -> Vec<Sighting> {
    let mut all: Vec<Sighting> = Vec::new();
    loop {
        let needed = {
            let guard = NoPreempt::new();
            let waits: &List<OsWait> = &WAITS.lock(&guard);
            let needed = waits.iter().count();
            if needed <= all.capacity() {
                // SAFETY: we hold the lock.
                waits.iter().for_each(|wait| all.push(unsafe { sight(wait.as_ref()) }));
                return all;
            }
            needed
        };
        all.reserve(2 * needed);
    }
}

/// # Safety
/// The list must be locked, which keeps the thread, and all that `wait` points at, in place.
unsafe fn sight(wait: &OsWait) -> Sighting {
    // SAFETY: as the caller promised.
    unsafe {
        let is_woken = wait.parker.as_ref().is_closed();
        Sighting {
            task: wait.task.map(|task| TaskRef::share(task)),
            mark: wait.mark,
            is_green: false,
            state: if is_woken { ThreadState::Ready } else { ThreadState::Parked },
            wait: label::read(wait.label).filter(|_| !is_woken),
            has_timeout: wait.has_timeout,
        }
    }
}

/// # Safety
/// The caller must be the only thread of a forked child.
#[cfg(green)]
pub(crate) unsafe fn forget_all() {
    // SAFETY: whoever held the lock, and all who were listed, are gone.
    unsafe { WAITS.reset(List::new()) };
}
