//! The OS threads that wait in fescue, listed so that dumps and deadlock reports can include them.
//!
//! A thread cannot leave its wait while the list is locked.

use std::ptr::NonNull;
use std::sync::atomic::Ordering;

use super::event::Event;
use super::local::{Local, NoPreempt};
use super::os_identity::OsIdentity;
use super::snapshot::{Snapshot, ThreadState};
use super::wait_reason::{self, WaitReason};
use crate::sync::SpinLock;
use crate::sync::list::{Linked, Links, List};
use crate::task::{Task, TaskRef};
#[cfg(green)]
use std::sync::atomic::AtomicUsize;

struct OsWait {
    links: Links<OsWait>,
    event: NonNull<Event>,
    reason: *const WaitReason,
    task: Option<NonNull<Task>>,
    identity: *const OsIdentity,
    address: usize,
    has_timeout: bool,
}

impl Linked for OsWait {
    fn links(&self) -> &Links<OsWait> {
        &self.links
    }
}

static WAITS: SpinLock<List<OsWait>> = SpinLock::new(List::new());

/// How many OS threads wait, with no timeout, on a futex of std's or of another crate's.
#[cfg(green)]
pub(crate) static FOREIGN_WAITERS: AtomicUsize = AtomicUsize::new(0);

/// Lists the calling OS thread as waiting on `event` while it runs `sleep`.
pub(crate) fn while_listed<R>(event: &Event, has_timeout: bool, sleep: impl FnOnce() -> R) -> R {
    struct Unlist<'a>(&'a OsWait);
    impl Drop for Unlist<'_> {
        fn drop(&mut self) {
            // SAFETY: it was pushed just before this guard was made.
            unsafe { WAITS.lock(&NoPreempt::new()).remove(NonNull::from(self.0)) };
        }
    }
    let local = Local::get();
    let wait = OsWait {
        links: Links::new(),
        event: event.into(),
        reason: local.wait_reason.load(Ordering::Relaxed),
        task: local.task(),
        identity: OsIdentity::own(),
        address: local.address(),
        has_timeout,
    };
    // SAFETY: it is new, and the guard below removes it before it goes.
    unsafe { WAITS.lock(&NoPreempt::new()).push_back(NonNull::from(&wait)) };
    let _unlist = Unlist(&wait);
    sleep()
}

pub(crate) fn snapshots() -> Vec<Snapshot> {
    let mut all = Vec::new();
    loop {
        let needed = {
            let guard = NoPreempt::new();
            let waits: &List<OsWait> = &WAITS.lock(&guard);
            let needed = waits.iter().count();
            if needed <= all.capacity() {
                // SAFETY: we hold the lock.
                waits.iter().for_each(|wait| all.push(unsafe { snapshot_of(wait.as_ref()) }));
                return all;
            }
            needed
        };
        all.reserve(2 * needed);
    }
}

/// # Safety
/// The list must be locked, which keeps the thread, and all that `wait` points at, in place.
unsafe fn snapshot_of(wait: &OsWait) -> Snapshot {
    // SAFETY: the thread's block, event, task and wait reasons outlive its entry in the list.
    unsafe {
        let is_woken = wait.event.as_ref().is_notified();
        Snapshot {
            task: wait.task.map(|task| TaskRef::share(task)),
            identity: wait.task.is_none().then(|| OsIdentity::read(wait.identity)),
            address: wait.address,
            #[cfg(green)]
            std_id: crate::tls::std_id::of(
                wait.address.wrapping_sub(Local::get().address_under(0)),
            ),
            #[cfg(not(green))]
            std_id: None,
            is_green: false,
            state: if is_woken { ThreadState::Ready } else { ThreadState::Parked },
            wait: wait_reason::read(wait.reason).filter(|_| !is_woken),
            has_timeout: wait.has_timeout,
        }
    }
}

/// # Safety
/// The caller must be the only thread of a forked child.
#[cfg(green)]
pub(crate) unsafe fn reset_in_child() {
    // SAFETY: whoever held the lock, and all who were listed, are gone.
    unsafe { WAITS.reset(List::new()) };
    FOREIGN_WAITERS.store(0, Ordering::Relaxed);
}
