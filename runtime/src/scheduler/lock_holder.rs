//! Gets the holder of a C lock running. It may have been preempted, and wait at any level behind any
//! number of threads that will each block a worker on that lock.
//!
//! So the worker that replaces a blocked one first serves, in rotation, each level and the threads
//! that were preempted inside libc.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::current::with_current;
use super::level::Level;
use super::policy::{self, Choice};
use super::worker::Worker;
use crate::sync::SpinLock;
use crate::sync::list::{Linked, Links, List};
use crate::task::{NoPreempt, TaskRef, own_task};

/// A thread that was preempted inside libc. The entry is on its stack.
struct InLibc {
    task: TaskRef,
    links: Links<InLibc>,
}

impl Linked for InLibc {
    fn links(&self) -> &Links<InLibc> {
        &self.links
    }
}

pub(super) struct LockHolders {
    /// Set when a worker is found blocked.
    is_one_awaited: AtomicBool,
    /// The last place in the rotation: a level, or one more for `in_libc`.
    last_served: AtomicUsize,
    in_libc: SpinLock<List<InLibc>>,
}

impl LockHolders {
    pub(super) fn new() -> LockHolders {
        LockHolders {
            is_one_awaited: AtomicBool::new(false),
            last_served: AtomicUsize::new(0),
            in_libc: SpinLock::new(List::new()),
        }
    }

    pub(super) fn note_blocked_worker(&self) {
        self.is_one_awaited.store(true, Relaxed);
    }
}

/// Lists the calling green thread as preempted inside libc while `preempt` runs.
pub(super) fn while_in_libc(guard: NoPreempt, preempt: impl FnOnce(NoPreempt)) {
    with_current(|scheduler| {
        let list = &scheduler.expect("the caller is green").lock_holders.in_libc;
        // SAFETY: the task is the caller's, so its stack holds a count on it, and ours is not the last.
        let entry = InLibc { task: unsafe { TaskRef::share(own_task()) }, links: Links::new() };
        // SAFETY: it is in no list. A preemption never unwinds, so it is removed before it goes.
        unsafe { list.lock(&guard).push_back((&entry).into()) };
        preempt(guard);
        // SAFETY: it was listed above.
        unsafe { list.lock(&NoPreempt::new()).remove((&entry).into()) };
    });
}

/// The next thread of the rotation, if a worker has been found blocked since the last.
pub(super) fn take(worker: &Worker) -> Option<Choice> {
    const PLACES: usize = Level::ALL.len() + 1;
    let holders = &worker.scheduler().lock_holders;
    let last =
        holders.is_one_awaited.swap(false, Relaxed).then(|| holders.last_served.load(Relaxed))?;
    (1..=PLACES).map(|step| (last + step) % PLACES).find_map(|place| {
        let choice = match Level::ALL.get(place) {
            Some(&level) => policy::take(worker, level),
            None => take_from_libc(worker),
        };
        choice.inspect(|_| holders.last_served.store(place, Relaxed))
    })
}

/// One that is in a worker's ring cannot be taken out, but has few threads ahead of it.
fn take_from_libc(worker: &Worker) -> Option<Choice> {
    let (scheduler, guard) = (worker.scheduler(), worker.guard());
    let list = scheduler.lock_holders.in_libc.lock(guard);
    // SAFETY: a listed entry is alive until its thread has taken the lock that we hold.
    let mut entries = list.iter().map(|entry| unsafe { entry.as_ref() });
    let thread = entries.find_map(|entry| scheduler.withdraw(&entry.task, guard))?;
    let level = Level::of(&thread);
    Some(Choice::of(thread, level))
}
