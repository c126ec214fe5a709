//! A thread that waits for an epoll instance of the program's nests that in the poller.
//!
//! The kernel limits nesting: one file may be in 500 nested instances, and the depth is 5. Where that
//! would fail a call of the program's, the pollers let go of its instances.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use libc::c_int;

use super::Poller;
use crate::scheduler::enqueue::inject_from_anywhere;
use crate::sync::SpinLock;
use crate::sync::list::{Linked, Links, List};
use crate::sys::process;
use crate::task::{Batch, Local, NoPreempt};
use crate::tuning::POLLER_LISTS;

static POLLERS: SpinLock<List<Poller>> = SpinLock::new(List::new());

/// Numbers that have been an epoll instance's, and the highest. A wrong guess costs a wake-up.
static WAS_EPOLL: [AtomicBool; POLLER_LISTS] = [const { AtomicBool::new(false) }; POLLER_LISTS];
static HIGHEST: AtomicI32 = AtomicI32::new(-1);

/// How many calls are being repeated without nesting.
static SUSPENSIONS: AtomicUsize = AtomicUsize::new(0);

impl Linked for Poller {
    fn links(&self) -> &Links<Poller> {
        &self.links
    }
}

/// A poller that is in the list of all.
pub(in crate::scheduler) struct ListedPoller(Arc<Poller>);

impl ListedPoller {
    pub(super) fn new(poller: Poller) -> ListedPoller {
        let listed = ListedPoller(poller.into());
        // SAFETY: it is new, and stays on the heap until `drop` has removed it.
        unsafe { POLLERS.lock(&NoPreempt::new()).push_back(NonNull::from(listed.get())) };
        listed
    }

    #[inline]
    pub(super) fn get(&self) -> &Poller {
        &self.0
    }
}

impl Drop for ListedPoller {
    fn drop(&mut self) {
        // SAFETY: `new` has listed it.
        unsafe { POLLERS.lock(&NoPreempt::new()).remove(NonNull::from(self.get())) };
    }
}

fn was_epoll(descriptor: c_int) -> &'static AtomicBool {
    &WAS_EPOLL[descriptor as usize % POLLER_LISTS]
}

pub(super) fn note_epoll(descriptor: c_int) {
    // Even if another thread has noted it, a removal must see that unless we see the suspension.
    if !was_epoll(descriptor).load(SeqCst) || HIGHEST.load(SeqCst) < descriptor {
        was_epoll(descriptor).store(true, SeqCst);
        HIGHEST.fetch_max(descriptor, SeqCst);
    }
}

/// Asked under the lock of the descriptor's list, which a removal takes after it has set this.
pub(super) fn is_suspended() -> bool {
    SUSPENSIONS.load(SeqCst) > 0
}

/// For a call that has failed to add to `instance`: repeats it until it succeeds, first with that
/// instance in no poller, and then with none in any. Says whether it did.
pub(crate) fn without_nesting(instance: c_int, mut call: impl FnMut() -> bool) -> bool {
    let highest = HIGHEST.load(SeqCst);
    if highest < 0 || Local::get().is_in_runtime() || !process::has_green_threads() {
        return false;
    }
    SUSPENSIONS.fetch_add(1, SeqCst);
    remove_from_pollers(instance);
    let has_succeeded = call() || {
        (0..=HIGHEST.load(SeqCst))
            .filter(|&other| was_epoll(other).load(SeqCst))
            .for_each(remove_from_pollers);
        call()
    };
    SUSPENSIONS.fetch_sub(1, SeqCst);
    has_succeeded
}

/// Its waiters are woken, and wait again.
fn remove_from_pollers(descriptor: c_int) {
    let (guard, mut ready) = (NoPreempt::new(), Batch::new());
    for poller in POLLERS.lock(&guard).iter() {
        // SAFETY: a listed poller is alive until it has taken the lock that we hold.
        let poller = unsafe { poller.as_ref() };
        let list = poller.list(descriptor).lock(&guard);
        if poller.epoll.remove(descriptor) {
            list.end_waits(descriptor, &mut ready);
        }
    }
    ready.for_each(|thread| inject_from_anywhere(thread, &guard));
}

/// In a forked child, whose parent's pollers share their epoll instances with it.
///
/// # Safety
/// No other thread may exist.
pub(in crate::scheduler) unsafe fn forget_pollers() {
    // SAFETY: there is no other thread, and the parent's runtimes are never dropped here.
    unsafe { POLLERS.reset(List::new()) };
    SUSPENSIONS.store(0, Relaxed);
}
