//! Time, futexes and thread exit from what std offers everywhere.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{Nanos, nanos};

/// A prime, so that aligned addresses spread over all the rooms.
const ROOMS: usize = 251;

/// A longer wait could overflow the system's clock; callers allow for early returns.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

fn enter_room(word: *const AtomicU32) -> (MutexGuard<'static, ()>, &'static Condvar) {
    static ALL: [(Mutex<()>, Condvar); ROOMS] = [const { (Mutex::new(()), Condvar::new()) }; ROOMS];
    let (door, changed) = &ALL[word.addr() % ROOMS];
    (door.lock().unwrap_or_else(PoisonError::into_inner), changed)
}

pub(crate) fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    nanos(START.elapsed())
}

/// Blocks the OS thread while `word` holds `expected`, until `deadline`. May return early.
pub(crate) fn futex_wait(word: &AtomicU32, expected: u32, deadline: Nanos) {
    let (door, changed) = enter_room(word);
    if word.load(Ordering::Relaxed) == expected {
        let timeout = Duration::from_nanos(deadline.saturating_sub(now()));
        drop(changed.wait_timeout(door, timeout.min(LONGEST_WAIT)));
    }
}

/// Wakes the OS thread that waits on `word`, which may have been freed.
pub(crate) fn futex_wake(word: *const AtomicU32) {
    enter_room(word).1.notify_all();
}

pub(crate) fn yield_processor() {
    std::thread::yield_now();
}

/// Runs `farewell` when this thread ends, unless it is already too late to arrange that.
pub(crate) fn on_thread_exit(farewell: fn()) {
    struct Farewell(Cell<fn()>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.get()();
        }
    }
    thread_local!(static FAREWELL: Farewell = const { Farewell(Cell::new(|| ())) });
    let _ = FAREWELL.try_with(|slot| slot.0.set(farewell));
}
