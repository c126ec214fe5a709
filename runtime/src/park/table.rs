//! The process's wait queues, keyed by address, behind both `park::wait` and the futex hook.
//!
//! A waiter checks its word and joins the queue under the bucket's lock, and a waker takes that
//! lock after it has changed the word. So no wake-up is lost.

#[cfg(green)]
use std::ops::Range;
#[cfg(green)]
use std::ptr;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use super::event::block;
use super::tree::{Entry, Taken, Tree};
use crate::scheduler;
use crate::sync::SpinLock;
use crate::sync::deferred::DeferredCall;
#[cfg(green)]
use crate::sys;
use crate::task::cancel::Until;
use crate::task::wait_list::WaitNode;
use crate::task::{Local, NoPreempt, Task};
use crate::tuning::WAIT_TABLE_BITS;

pub(crate) use super::tree::Starving;

pub(crate) const BUCKETS: usize = 1 << WAIT_TABLE_BITS;

type Waiters = Tree<WAIT_TABLE_BITS>;

static TABLE: [SpinLock<Waiters>; BUCKETS] = [const { SpinLock::new(Tree::new()) }; BUCKETS];

/// A bit for each bucket whose waiters a signal handler could not wake, and the call that does.
static DEFERRED: [AtomicU64; BUCKETS / 64] = [const { AtomicU64::new(0) }; BUCKETS / 64];
static WAKE_DEFERRED: DeferredCall = DeferredCall::new(|_| wake_deferred());

/// The hash of an address and of who waits on it. Different keys never have the same.
#[derive(Clone, Copy)]
pub(crate) struct Key(usize);

impl Key {
    #[inline]
    fn hash(name: usize) -> Key {
        // Multiplying by an odd number loses nothing; this one, from the golden ratio, spreads well.
        Key(name.wrapping_mul(0x9e37_79b9_7f4a_7c15_u64 as usize))
    }

    /// For `park::wait`. The low bit, which no aligned address has, keeps it apart from the futex
    /// hook.
    #[inline]
    pub(super) fn of_park(word: *const AtomicU32) -> Key {
        Key::hash(word.addr() | 1)
    }

    #[cfg(green)]
    #[inline]
    pub(crate) fn of_hook(word: *const AtomicU32) -> Key {
        Key::hash(word.addr())
    }

    /// For the threads that wait their turn to read the file with `identity`. No aligned address has
    /// the second bit either.
    #[cfg(green)]
    pub(crate) fn of_file(identity: u64) -> Key {
        Key::hash((identity as usize) << 2 | 2)
    }

    #[inline]
    pub(crate) fn bucket(self) -> usize {
        self.0 >> (usize::BITS - WAIT_TABLE_BITS)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Woken,
    /// The word did not hold what was expected.
    Changed,
    TimedOut,
}

pub(crate) fn wait(
    key: Key,
    word: &AtomicU32,
    expected: u32,
    until: Until,
    starving: Option<Starving>,
) -> Outcome {
    let priority = Local::get().with_task(Task::priority).unwrap_or_default();
    let node = WaitNode::new(Entry::new(key.0, starving), priority);
    let bucket = &TABLE[key.bucket()];
    {
        let guard = NoPreempt::new();
        let mut waiters = bucket.lock(&guard);
        if word.load(Ordering::Relaxed) != expected {
            return Outcome::Changed;
        }
        // SAFETY: the node is new. Nothing below unwinds, and we return only once it is removed
        // or its event is notified.
        unsafe { waiters.push(&node) };
    }
    if until.wait(&node.payload.event, |deadline| block(&node.payload.event, deadline)) {
        return Outcome::Woken;
    }
    // SAFETY: it was pushed on this tree.
    if unsafe { bucket.lock(&NoPreempt::new()).remove(&node) } {
        return Outcome::TimedOut;
    }
    // A waker has dequeued this node, and is about to use its event.
    node.payload.event.wait();
    Outcome::Woken
}

/// Returns how many it woke, and one of them that is starving.
pub(crate) fn wake(key: Key, most: usize) -> (usize, Option<Starving>) {
    let guard = NoPreempt::new();
    if guard.is_nested() {
        defer(key.bucket(), &guard);
        return (0, None);
    }
    let mut taken = Taken::new();
    let count = TABLE[key.bucket()].lock(&guard).take(key.0, most, &mut taken);
    (count, taken.notify_all(|event| _ = scheduler::notify(event, &guard)))
}

/// For a signal handler that has interrupted the runtime, which may hold the bucket's lock.
#[cold]
fn defer(bucket: usize, guard: &NoPreempt) {
    DEFERRED[bucket / 64].fetch_or(1 << (bucket % 64), Ordering::AcqRel);
    // SAFETY: the call is static, and its function ignores the pointer.
    scheduler::defer(guard, |list| unsafe { list.push(NonNull::from(&WAKE_DEFERRED)) });
}

/// Wakes everybody in the deferred buckets, which for most of them is a spurious wake-up.
fn wake_deferred() {
    for (group, flags) in DEFERRED.iter().enumerate() {
        let flags = flags.swap(0, Ordering::AcqRel);
        for bit in (0..64).filter(|bit| flags & (1 << bit) != 0) {
            let guard = NoPreempt::new();
            let mut taken = Taken::new();
            TABLE[group * 64 + bit].lock(&guard).take_all(&mut taken);
            taken.notify_all(|event| _ = scheduler::notify(event, &guard));
        }
    }
}

/// Empties and unlocks every bucket.
///
/// # Safety
/// The caller must be the only thread of a forked child.
#[cfg(green)]
pub(crate) unsafe fn reset_in_child() {
    let Range { start, end } = TABLE.as_ptr_range();
    let pages = sys::memory::whole_pages(start as usize..end as usize);
    // SAFETY: no other thread can be using the table. It starts out as zeros, to which discarding
    // returns its whole pages without touching each.
    unsafe {
        let is_discarded = sys::memory::discard_pages(pages.clone());
        let is_reset = |bucket: &SpinLock<Waiters>| {
            let address = ptr::from_ref(bucket).addr();
            is_discarded && address >= pages.start && address + size_of_val(bucket) <= pages.end
        };
        TABLE
            .iter()
            .filter(|bucket| !is_reset(bucket))
            .for_each(|bucket| bucket.reset(Tree::new()));
    }
    WAKE_DEFERRED.reset();
}
