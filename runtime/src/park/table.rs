//! The process's wait queues, keyed by address, behind both `park::wait` and the futex hook.
//!
//! A waiter checks its word and joins the queue under the bucket's lock, and a waker takes that
//! lock after it has changed the word. So no wake-up is lost.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use super::block::{block, unblock};
use super::tree::{Tree, Waiter};
use crate::list::List;
use crate::local::{Local, NoPreempt};
use crate::priority::Priority;
use crate::scheduler;
use crate::spin_lock::SpinLock;
use crate::sys::{NEVER, Nanos};
use crate::task::Task;

/// 128 KiB of buckets, of which only those in use are ever touched.
const BUCKET_BITS: u32 = 13;
pub(crate) const BUCKETS: usize = 1 << BUCKET_BITS;

type Waiters = Tree<BUCKET_BITS>;

/// Aligned so that a forked child can have the kernel zero it.
#[repr(align(4096))]
struct Table([SpinLock<Waiters>; BUCKETS]);

static TABLE: Table = Table([const { SpinLock::new(Tree::new()) }; BUCKETS]);

/// A bit for each bucket whose waiters a signal handler could not wake.
static DEFERRED: [AtomicU64; BUCKETS / 64] = [const { AtomicU64::new(0) }; BUCKETS / 64];

/// The hash of an address and of who waits on it. Different keys never have the same.
#[derive(Clone, Copy)]
pub(crate) struct Key(usize);

impl Key {
    #[inline]
    fn hash(name: usize) -> Key {
        // Multiplying by an odd number loses nothing; this one, from the golden ratio, spreads well.
        Key(name.wrapping_mul(0x9e37_79b9_7f4a_7c15_u64 as usize))
    }

    /// For the public parking layer, which sets a bit that no aligned address has.
    #[inline]
    pub(super) fn of_layer(word: *const AtomicU32) -> Key {
        Key::hash(word.addr() | 1)
    }

    #[cfg(green)]
    #[inline]
    pub(crate) fn of_hook(word: *const AtomicU32) -> Key {
        Key::hash(word.addr())
    }

    #[inline]
    pub(crate) fn bucket(self) -> usize {
        self.0 >> (usize::BITS - BUCKET_BITS)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Woken,
    /// The word did not hold what was expected.
    Changed,
    TimedOut,
}

pub(crate) fn wait(key: Key, word: &AtomicU32, expected: u32, deadline: Nanos) -> Outcome {
    let task = Local::get().task();
    // SAFETY: it is the calling thread's own task.
    let priority = task.map_or(Priority::Normal, |t| unsafe { t.as_ref() }.priority());
    let waiter = Waiter::new(key.0, task.map_or(ptr::null_mut(), NonNull::as_ptr), priority);
    let bucket = &TABLE.0[key.bucket()];
    {
        let guard = NoPreempt::new();
        let waiters: &mut Waiters = &mut bucket.lock(&guard);
        if word.load(Ordering::Relaxed) != expected {
            return Outcome::Changed;
        }
        // SAFETY: nothing below unwinds, and we return only once it is removed or closed.
        unsafe { waiters.push(NonNull::from(&waiter)) };
    }
    if block(&waiter.parker, deadline) {
        return Outcome::Woken;
    }
    // SAFETY: it was pushed here.
    if unsafe { bucket.lock(&NoPreempt::new()).remove(NonNull::from(&waiter)) } {
        return Outcome::TimedOut;
    }
    // A waker has taken us, and is about to use our parker.
    while !block(&waiter.parker, NEVER) {}
    Outcome::Woken
}

pub(crate) fn wake(key: Key, most: usize) -> usize {
    if Local::get().is_in_runtime() {
        defer(key.bucket());
        return 0;
    }
    let guard = NoPreempt::new();
    let mut taken: List<Waiter> = List::new();
    let count = TABLE.0[key.bucket()].lock(&guard).take(key.0, most, &mut taken);
    release(taken, &guard);
    count
}

#[inline]
fn release(mut taken: List<Waiter>, guard: &NoPreempt) {
    while let Some(waiter) = taken.pop_front() {
        // SAFETY: a waiter that was taken stays in place until its parker is closed, and it names
        // its own thread.
        unsafe {
            let task: *mut Task = waiter.as_ref().task;
            unblock(NonNull::from(&waiter.as_ref().parker), || task, guard);
        }
    }
}

/// For a signal handler that has interrupted the runtime, which may hold the bucket's lock.
#[cold]
fn defer(bucket: usize) {
    DEFERRED[bucket / 64].fetch_or(1 << (bucket % 64), Ordering::AcqRel);
    // On a worker, the interrupted thread may be about to park, and so cannot be left a debt.
    if !scheduler::leave_to_monitor(wake_deferred) {
        Local::get().owe(wake_deferred);
    }
}

/// Wakes everybody in the deferred buckets, which for most of them is a spurious wake-up.
fn wake_deferred() {
    for (group, flags) in DEFERRED.iter().enumerate() {
        let flags = flags.swap(0, Ordering::AcqRel);
        for bit in (0..64).filter(|bit| flags & (1 << bit) != 0) {
            let guard = NoPreempt::new();
            let mut taken: List<Waiter> = List::new();
            TABLE.0[group * 64 + bit].lock(&guard).take_all(&mut taken);
            release(taken, &guard);
        }
    }
}

/// Empties and unlocks every bucket.
///
/// # Safety
/// The caller must be the only thread of a forked child.
#[cfg(green)]
pub(crate) unsafe fn forget_all_waiters() {
    let (start, size) = (&raw const TABLE as usize, size_of::<Table>());
    // SAFETY: the table is whole pages that start out as zeros, to which this returns them. Locked
    // memory would refuse, but a child inherits no locks.
    unsafe {
        crate::sys::raw::syscall(libc::SYS_madvise, [start, size, libc::MADV_DONTNEED as usize])
    };
}
