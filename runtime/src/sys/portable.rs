//! Time, futexes and thread exit from what std offers everywhere.

use std::cell::Cell;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{Nanos, nanos};

/// A prime, so that aligned addresses spread over all the buckets.
const BUCKETS: usize = 251;

/// A longer wait could overflow the system's clock; callers allow for early returns.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

fn lock_bucket<T>(word: *const AtomicPtr<T>) -> (MutexGuard<'static, ()>, &'static Condvar) {
    static ALL: [(Mutex<()>, Condvar); BUCKETS] =
        [const { (Mutex::new(()), Condvar::new()) }; BUCKETS];
    let (guard, changed) = &ALL[word.addr() % BUCKETS];
    (guard.lock().unwrap_or_else(PoisonError::into_inner), changed)
}

pub(crate) fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    nanos(START.elapsed())
}

/// Blocks the OS thread while `word` holds `expected`, until `deadline`. May return early.
pub(crate) fn futex_wait<T>(word: &AtomicPtr<T>, expected: u32, deadline: Nanos) {
    let (guard, changed) = lock_bucket(word);
    if word.load(Ordering::Relaxed).addr() == expected as usize {
        let timeout = Duration::from_nanos(deadline.saturating_sub(now()));
        drop(changed.wait_timeout(guard, timeout.min(LONGEST_WAIT)));
    }
}

/// Wakes the OS thread that waits on `word`, which may have been freed.
pub(crate) fn futex_wake<T>(word: *const AtomicPtr<T>) {
    lock_bucket(word).1.notify_all();
}

pub(crate) fn yield_processor() {
    std::thread::yield_now();
}

/// Runs `destructor` when this thread ends, unless it is already too late to arrange that.
pub(crate) fn on_thread_exit(destructor: fn()) {
    struct Destructor(Cell<fn()>);
    impl Drop for Destructor {
        fn drop(&mut self) {
            self.0.get()();
        }
    }
    thread_local!(static DESTRUCTOR: Destructor = const { Destructor(Cell::new(|| ())) });
    let _ = DESTRUCTOR.try_with(|slot| slot.0.set(destructor));
}
