//! The three-state futex lock.
//!
//! While anyone sleeps, either the word is `CONTENDED` or a woken thread is about to make it so.

use fescue_runtime::explore::atomic::{AtomicU32, Ordering};
use fescue_runtime::park;
use lock_api::{GuardSend, RawMutex};

use crate::raw::deadline::Deadline;
use crate::shim::waiting;
use crate::timed::timed_mutex;

const FREE: u32 = 0;
/// Held, and the holder need wake nobody.
const HELD: u32 = 1;
/// Held, and there may be sleepers.
const CONTENDED: u32 = 2;

/// One word, which waiters sleep on at once. It enters the scheduler only under contention.
///
/// The most urgent sleeper is woken first, but a running thread may take the lock before it does.
#[derive(Debug)]
pub struct FutexLock {
    word: AtomicU32,
}

impl FutexLock {
    pub(crate) const fn new(held: bool) -> Self {
        Self { word: AtomicU32::new(if held { HELD } else { FREE }) }
    }

    #[cold]
    #[track_caller]
    pub(crate) fn acquire(&self, mut deadline: Deadline) -> bool {
        // A thread that gets in this way cannot know if others wait, so it leaves `CONTENDED` set.
        while self.word.swap(CONTENDED, Ordering::Acquire) != FREE {
            if deadline.has_passed() {
                return false;
            }
            waiting("FutexLock", self, || match deadline {
                Deadline::Never => park::wait(self.word.as_std(), CONTENDED),
                _ => _ = park::wait_timeout(self.word.as_std(), CONTENDED, deadline.time_left()),
            });
        }
        true
    }

    #[inline]
    pub(crate) fn release(&self) {
        if self.word.swap(FREE, Ordering::Release) == CONTENDED {
            self.wake_one();
        }
    }

    #[cold]
    fn wake_one(&self) {
        park::wake(self.word.as_std(), 1);
    }
}

// SAFETY: a thread gets in only by atomically replacing `FREE`, which only `release` stores.
unsafe impl RawMutex for FutexLock {
    const INIT: Self = Self::new(false);
    type GuardMarker = GuardSend;

    #[inline]
    #[track_caller]
    fn lock(&self) {
        if !self.try_lock() {
            self.acquire(Deadline::Never);
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.word.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.release();
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.word.load(Ordering::Relaxed) != FREE
    }
}

timed_mutex!(FutexLock);
