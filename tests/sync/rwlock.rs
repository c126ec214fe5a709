use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::sync::RwLockPolicy::{self, Fair, PreferReaders, PreferWriters};
use fescue::sync::{Barrier, RwLock, RwLockWriteGuard, TryLockError};
use fescue::thread::{self, Priority};
use testkit::on_each_runtime;

use crate::support::*;

fn with_each_policy(test: impl Fn(RwLockPolicy) + Sync) {
    on_each_runtime(|| [Fair, PreferReaders, PreferWriters].into_iter().for_each(&test));
}

#[test]
fn no_reader_sees_half_a_write() {
    with_each_policy(|policy| {
        let lock = RwLock::with_policy((0, 0), policy);
        let writes: u32 = thread::scope(|s| {
            let threads: Vec<_> = (0..9)
                .map(|id| {
                    let lock = &lock;
                    let timeout =
                        [Duration::MAX, Duration::from_micros(30), Duration::ZERO][id % 3];
                    s.spawn(move || {
                        let mut writes = 0;
                        for i in 0..400 {
                            if (i + id) % 4 != 0 {
                                let Ok(pair) = lock.read_timeout(timeout) else { continue };
                                let first = pair.0;
                                thread::yield_now();
                                assert_eq!(first, pair.1);
                            } else if let Ok(mut pair) = lock.write_timeout(timeout) {
                                pair.0 += 1;
                                thread::yield_now();
                                pair.1 += 1;
                                writes += 1;
                            }
                        }
                        writes
                    })
                })
                .collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert!(writes >= 300);
        assert_eq!(*lock.try_write().unwrap(), (writes, writes));
    });
}

#[test]
fn readers_held_up_by_a_writer_all_read_together() {
    with_each_policy(|policy| {
        let (lock, all_reading) = (RwLock::with_policy(0, policy), Barrier::new(10));
        thread::scope(|s| {
            let mut guard = lock.write().unwrap();
            for _ in 0..10 {
                s.spawn(|| {
                    let guard = lock.read().unwrap();
                    all_reading.wait();
                    assert_eq!(*guard, 1);
                });
            }
            thread::yield_now();
            *guard = 1;
        });
    });
}

#[test]
fn a_waiting_writer_holds_back_new_readers_unless_readers_are_preferred() {
    cooperatively(|| {
        for policy in [Fair, PreferReaders, PreferWriters] {
            let lock = RwLock::with_policy((), policy);
            thread::scope(|s| {
                let _reading = lock.read().unwrap();
                start(s, Priority::Normal, || drop(lock.write()));
                assert_eq!(lock.try_read().is_ok(), policy == PreferReaders);
            });
        }
    });
}

#[test]
fn the_policy_decides_who_follows_a_writer() {
    cooperatively(|| {
        for (policy, expected) in [(Fair, "wrwr"), (PreferReaders, "rrww"), (PreferWriters, "wwrr")]
        {
            let (lock, order) = (RwLock::with_policy((), policy), Events::new());
            thread::scope(|s| {
                let _writing = lock.write().unwrap();
                for _ in 0..2 {
                    start(s, Priority::Normal, || lock.write().map(|_| order.record('w')).is_ok());
                    start(s, Priority::Normal, || lock.read().map(|_| order.record('r')).is_ok());
                }
            });
            assert_eq!(String::from_iter(order.so_far()), expected, "{policy:?}");
        }
    });
}

#[test]
fn by_default_neither_side_starves() {
    fn hog<G>(stop: &AtomicBool, take: impl Fn() -> G) {
        while !stop.load(SeqCst) {
            let _guard = take();
            thread::sleep(Duration::from_micros(100));
        }
    }
    on_each_runtime(|| {
        let (lock, stop) = (RwLock::new(0), AtomicBool::new(false));
        thread::scope(|s| {
            for _ in 0..3 {
                s.spawn(|| hog(&stop, || lock.read()));
                s.spawn(|| hog(&stop, || lock.write()));
            }
            for round in 1..=5 {
                thread::yield_now();
                *lock.write().unwrap() += 1;
                thread::yield_now();
                assert_eq!(*lock.read().unwrap(), round);
            }
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn urgent_writers_are_woken_first() {
    cooperatively(|| {
        let order = RwLock::new(Vec::new());
        thread::scope(|s| {
            let _guard = order.write().unwrap();
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let order = &order;
                start(s, priority, move || order.write().unwrap().push(id));
            }
        });
        assert_eq!(order.into_inner().unwrap(), BY_URGENCY);
    });
}

#[test]
fn attempts_that_give_up_leave_no_trace() {
    with_each_policy(|policy| {
        let lock = RwLock::with_policy((), policy);
        let reading = lock.read().unwrap();
        assert!(matches!(lock.try_write(), Err(TryLockError::WouldBlock)));
        assert!(matches!(lock.write_timeout(BRIEF), Err(TryLockError::WouldBlock)));
        drop((lock.try_read().unwrap(), reading));
        let writing = lock.try_write().unwrap();
        assert!(matches!(lock.try_read(), Err(TryLockError::WouldBlock)));
        assert!(matches!(lock.read_timeout(BRIEF), Err(TryLockError::WouldBlock)));
        assert!(matches!(lock.write_timeout(BRIEF), Err(TryLockError::WouldBlock)));
        drop(writing);
        drop(lock.try_write().unwrap());
        drop(lock.try_read().unwrap());
    });
}

#[test]
fn a_downgrade_admits_readers_but_no_writer() {
    with_each_policy(|policy| {
        let lock = RwLock::with_policy(0, policy);
        let mut writing = lock.write().unwrap();
        *writing = 1;
        let reading = RwLockWriteGuard::downgrade(writing);
        assert!(lock.try_write().is_err());
        assert_eq!((*reading, *lock.try_read().unwrap()), (1, 1));
        drop(reading);
        assert!(lock.try_write().is_ok());
    });
}

#[test]
fn only_a_writers_panic_poisons() {
    with_each_policy(|policy| {
        let mut lock = RwLock::with_policy(1, policy);
        panic_holding(lock.read());
        assert!(!lock.is_poisoned());
        panic_holding(lock.write());
        assert!(lock.read().is_err());
        assert!(lock.write().is_err());
        assert!(matches!(lock.try_read(), Err(TryLockError::Poisoned(_))));
        assert!(lock.get_mut().is_err());
        lock.clear_poison();
        assert_eq!(lock.into_inner().unwrap(), 1);
    });
}
