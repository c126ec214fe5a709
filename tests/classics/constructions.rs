//! The primitives that are built from other primitives.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::sync::locks::lock_api::RawRwLockTimed;
use fescue::sync::locks::*;
use fescue::thread::{self, Priority::Normal};
use testkit::{on_each_runtime, watchdog};

use crate::support::{
    BRIEF, assert_panics, cooperatively, run_until_blocked, together, yield_until,
};

macro_rules! counting_semaphore {
    ($name:ident, $semaphore:ty) => {
        mod $name {
            use super::*;

            #[test]
            fn admits_exactly_its_count() {
                on_each_runtime(|| {
                    let semaphore = <$semaphore>::new(2);
                    semaphore.post();
                    semaphore.wait();
                    assert!(semaphore.try_wait() && semaphore.wait_timeout(Duration::MAX));
                    assert!(!semaphore.try_wait() && !semaphore.wait_timeout(Duration::ZERO));
                    assert!(!semaphore.wait_timeout(BRIEF));
                });
            }

            #[test]
            fn neither_loses_nor_invents_a_post_under_contention() {
                on_each_runtime(|| {
                    let semaphore = <$semaphore>::new(0);
                    together(8, |i| {
                        for round in 0..300 {
                            let timeout = Duration::from_micros(round % 20);
                            match i % 4 {
                                0 => semaphore.wait(),
                                1 => yield_until(|| semaphore.wait_timeout(timeout)),
                                _ => semaphore.post(),
                            }
                            if round % 3 == 0 {
                                thread::yield_now();
                            }
                        }
                    });
                    assert!(!semaphore.try_wait());
                });
            }

            #[test]
            fn reports_overflow_and_stays_usable() {
                watchdog(|| {
                    let semaphore = <$semaphore>::new(usize::MAX);
                    assert_panics("semaphore overflow", || semaphore.post());
                    semaphore.wait();
                    semaphore.post();
                    assert_panics("semaphore overflow", || semaphore.post());
                });
            }
        }
    };
}

counting_semaphore!(semaphore_from_binary, SemaphoreFromBinary);
counting_semaphore!(semaphore_from_condvar, SemaphoreFromCondvar);

#[test]
fn a_binary_semaphore_remembers_one_post_and_no_more() {
    on_each_runtime(|| {
        let semaphore = BinarySemaphore::new(false);
        assert!(!semaphore.try_wait());
        together(2, |_| semaphore.post());
        assert!(semaphore.wait_timeout(Duration::MAX));
        assert!(!semaphore.wait_timeout(BRIEF));
    });
}

#[test]
fn the_condvar_forgets_a_notification_that_nobody_waits_for() {
    on_each_runtime(|| {
        let (lock, condvar) = (Mutex::<QueueLock, ()>::new(()), CondvarFromSemaphores::new());
        condvar.notify_one();
        condvar.notify_all();
        assert!(!condvar.wait_timeout(&mut lock.lock(), BRIEF));
    });
}

#[test]
fn the_condvar_wakes_in_order_of_arrival_and_skips_those_that_gave_up() {
    on_each_runtime(|| {
        let state = &Mutex::<FutexLock, _>::new((0, Vec::new()));
        let condvar = &CondvarFromSemaphores::new();
        assert!(!condvar.wait_timeout(&mut state.lock(), Duration::ZERO));
        thread::scope(|s| {
            for i in 0..5 {
                s.spawn(move || {
                    let mut state = state.lock();
                    state.0 += 1;
                    condvar.wait(&mut state);
                    state.1.push(i);
                });
                yield_until(|| state.lock().0 > i);
            }
            for woken in 1..=3 {
                condvar.notify_one();
                yield_until(|| state.lock().1.len() >= woken);
            }
            assert_eq!(state.lock().1, [0, 1, 2]);
            condvar.notify_all();
        });
    });
}

fn readers_share_and_writers_are_alone<R>()
where
    R: RawRwLockTimed<Duration = Duration, Instant = Instant> + Sync,
{
    on_each_runtime(|| {
        let (lock, readers) = (RwLock::<R, (u32, u32)>::new((0, 0)), AtomicUsize::new(0));
        together(3, |_| {
            let _reading = lock.read();
            readers.fetch_add(1, SeqCst);
            yield_until(|| readers.load(SeqCst) == 3);
            assert!(lock.try_write().is_none());
        });
        let writing = lock.write();
        assert!(lock.try_read().is_none() && lock.try_read_for(BRIEF).is_none());
        assert!(lock.try_read_until(Instant::now()).is_none());
        assert!(lock.try_write_until(Instant::now()).is_none());
        drop(writing);
        together(6, |i| {
            for _ in 0..100 {
                if i < 2 {
                    let mut pair = lock.write();
                    pair.0 += 1;
                    thread::yield_now();
                    pair.1 += 1;
                } else if let Some(pair) = lock.try_read_for(BRIEF / (i * i) as u32) {
                    let first = pair.0;
                    thread::yield_now();
                    assert_eq!(first, pair.1);
                }
            }
        });
        assert_eq!(*lock.try_write().unwrap(), (200, 200));
    });
}

#[test]
fn the_semaphore_rwlock_shares_among_readers_only() {
    readers_share_and_writers_are_alone::<RwLockFromSemaphores>();
}

#[test]
fn the_monitor_rwlock_shares_among_readers_only() {
    readers_share_and_writers_are_alone::<RwLockFromMonitor>();
}

fn reader_passes_a_waiting_writer<R: RawRwLockTimed + Sync>() -> bool {
    let lock = RwLock::<R, ()>::new(());
    thread::scope(|s| {
        let _reading = lock.read();
        run_until_blocked(s, Normal, || drop(lock.write()));
        lock.try_read().is_some()
    })
}

#[test]
fn each_rwlock_prefers_the_side_that_it_claims() {
    cooperatively(|| {
        assert!(reader_passes_a_waiting_writer::<RwLockFromSemaphores>());
        assert!(!reader_passes_a_waiting_writer::<RwLockFromMonitor>());
    });
}

#[test]
fn a_writer_that_gives_up_releases_the_readers_behind_it() {
    cooperatively(|| {
        let lock = RwLock::<RwLockFromMonitor, ()>::new(());
        let _reading = lock.read();
        thread::scope(|s| {
            run_until_blocked(s, Normal, || assert!(lock.try_write_for(BRIEF * 20).is_none()));
            assert!(lock.try_read_for(Duration::MAX).is_some());
        });
    });
}
