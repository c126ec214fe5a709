//! The reader-writer protocol: a mutex for the writers, and a count of readers.
//!
//! A writer holds the mutex from before it waits for readers until it has finished, so writers get
//! the mutex's speed, its order of priority and its bound on starvation. It has the lock once it
//! has set `WRITER` and seen no readers. The policies differ in what a reader does meanwhile:
//!
//! | Policy | A writer sets `WRITER` | A reader that is shut out |
//! |---|---|---|
//! | fair | at once | waits for the mutex, among the writers |
//! | prefer readers | when there are no readers | joins the count, and waits for `WRITER` to clear |
//! | prefer writers | at once | waits until no writer holds the mutex or wants it |

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::deadline::Deadline;
use super::mutex::RawMutex;
use super::spin::SpinWait;
use crate::shim::{self, AtomicU32, const_fn};

/// In `state` or `writers`: threads may be parked on it. Whoever clears this wakes them all.
const PARKED: u32 = 1;
/// In `state`: no new reader may start.
const WRITER: u32 = 2;
const ONE_READER: u32 = 4;
/// In `writers`.
const ONE_WRITER: u32 = 2;

/// Who goes first when readers and writers both want an [`RwLock`](crate::RwLock).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RwLockPolicy {
    /// Neither side starves. A waiting writer holds back new readers, and all who wait compete as
    /// they would for a [`Mutex`](crate::Mutex).
    #[default]
    Fair,
    /// A reader waits only while a writer has the lock, and goes before the next writer. Writers
    /// can starve. A thread may safely read again while it is reading.
    PreferReaders,
    /// A reader waits while any writer has the lock or wants it. Readers can starve.
    PreferWriters,
}

pub(crate) struct RawRwLock {
    mutex: RawMutex,
    state: AtomicU32,
    /// The writers that hold the mutex or want it. Zero unless writers are preferred.
    writers: AtomicU32,
    policy: RwLockPolicy,
}

impl RawRwLock {
    const_fn! {
        pub(crate) fn new(policy: RwLockPolicy) -> Self {
            Self {
                mutex: RawMutex::new(),
                state: AtomicU32::new(0),
                writers: AtomicU32::new(0),
                policy,
            }
        }
    }

    #[inline]
    pub(crate) fn read(&self, deadline: &mut Deadline) -> bool {
        self.try_read() || self.read_contended(deadline)
    }

    #[inline]
    pub(crate) fn try_read(&self) -> bool {
        self.writers.load(Relaxed) < ONE_WRITER && self.add_reader_unless(WRITER)
    }

    /// Adds a reader unless a bit of `blockers` is set, or the count is full.
    #[inline]
    fn add_reader_unless(&self, blockers: u32) -> bool {
        self.state
            .fetch_update(Acquire, Acquire, |state| {
                if state & blockers == 0 { state.checked_add(ONE_READER) } else { None }
            })
            .is_ok()
    }

    #[cold]
    fn read_contended(&self, deadline: &mut Deadline) -> bool {
        if deadline.is_now() {
            return false;
        }
        let added = match self.policy {
            RwLockPolicy::Fair => {
                if !self.mutex.lock_until(deadline) {
                    return false;
                }
                let added = self.add_reader_unless(0);
                // SAFETY: taken just above.
                unsafe { self.mutex.unlock() };
                added
            }
            RwLockPolicy::PreferReaders => {
                let added = self.add_reader_unless(0);
                if added && !wait_for(&self.state, deadline, |state| state & WRITER == 0) {
                    self.remove_reader();
                    return false;
                }
                added
            }
            RwLockPolicy::PreferWriters => loop {
                if !wait_for(&self.writers, deadline, |writers| writers < ONE_WRITER) {
                    return false;
                }
                if self.add_reader_unless(WRITER) {
                    break true;
                }
                if self.state.load(Relaxed).checked_add(ONE_READER).is_none() {
                    break false;
                }
            },
        };
        assert!(added, "an RwLock has too many readers to count; are guards being forgotten?");
        true
    }

    /// # Safety
    ///
    /// The caller holds a read lock.
    #[inline]
    pub(crate) unsafe fn unlock_read(&self) {
        self.remove_reader();
    }

    #[inline]
    fn remove_reader(&self) {
        if self.state.fetch_sub(ONE_READER, Release) & !WRITER == ONE_READER | PARKED {
            wake_parked(&self.state);
        }
    }

    #[inline]
    pub(crate) fn write(&self, deadline: &mut Deadline) -> bool {
        // An attempt that cannot succeed should not hold up readers on its way to failing.
        if deadline.is_now() && self.state.load(Relaxed) >= WRITER {
            return false;
        }
        if self.policy == RwLockPolicy::PreferWriters {
            self.writers.fetch_add(ONE_WRITER, Relaxed);
        }
        if self.mutex.lock_until(deadline) {
            if self.state.compare_exchange(0, WRITER, AcqRel, Relaxed).is_ok()
                || self.wait_for_readers(deadline)
            {
                return true;
            }
            // SAFETY: taken just above.
            unsafe { self.mutex.unlock() };
        }
        self.remove_writer();
        false
    }

    /// Called with the mutex held. Leaves `WRITER` set only on success.
    #[cold]
    fn wait_for_readers(&self, deadline: &mut Deadline) -> bool {
        let no_readers = |state| state < ONE_READER;
        if self.policy == RwLockPolicy::PreferReaders || deadline.is_now() {
            let claim = |state| no_readers(state).then_some(state | WRITER);
            while self.state.fetch_update(Acquire, Relaxed, claim).is_err() {
                if !wait_for(&self.state, deadline, no_readers) {
                    return false;
                }
            }
            return true;
        }
        self.state.fetch_or(WRITER, Release);
        let drained = wait_for(&self.state, deadline, no_readers);
        if !drained {
            self.state.fetch_and(!(WRITER | PARKED), Relaxed);
        }
        drained
    }

    /// Gives up the write lock, and with `downgrade` keeps a read lock in the same step.
    ///
    /// # Safety
    ///
    /// The caller holds the write lock.
    #[inline]
    pub(crate) unsafe fn unlock_write(&self, downgrade: bool) {
        let kept = if downgrade { ONE_READER } else { 0 };
        if self.policy == RwLockPolicy::PreferReaders {
            // The count now holds only waiting threads, far too few to overflow it.
            if self.state.fetch_add(kept.wrapping_sub(WRITER), Release) & PARKED != 0 {
                wake_parked(&self.state);
            }
        } else {
            // Under these policies no reader joins the count, or parks here, while we write.
            self.state.store(kept, Release);
        }
        // SAFETY: a writer holds the mutex.
        unsafe { self.mutex.unlock() };
        self.remove_writer();
    }

    #[inline]
    fn remove_writer(&self) {
        if self.policy == RwLockPolicy::PreferWriters
            && self.writers.fetch_sub(ONE_WRITER, Release) == ONE_WRITER | PARKED
        {
            wake_parked(&self.writers);
        }
    }
}

/// Waits until `word` satisfies `ready`. False means that time ran out.
fn wait_for(word: &AtomicU32, deadline: &mut Deadline, ready: impl Fn(u32) -> bool) -> bool {
    let mut spin = SpinWait::new();
    loop {
        let value = word.load(Acquire);
        if ready(value) {
            return true;
        }
        if deadline.is_now() {
            return false;
        }
        if value & PARKED == 0
            && (spin.spin()
                || word.compare_exchange(value, value | PARKED, Relaxed, Relaxed).is_err())
        {
            continue;
        }
        if !deadline.wait(word, value | PARKED) {
            return false;
        }
    }
}

#[cold]
fn wake_parked(word: &AtomicU32) {
    word.fetch_and(!PARKED, Relaxed);
    shim::wake(word, usize::MAX);
}
