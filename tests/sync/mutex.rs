use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::sync::{Mutex, TryLockError};
use fescue::thread::{self, Priority};
use testkit::{on_each_runtime, on_workers, watchdog};

use crate::support::*;

fn add_slowly(total: &Mutex<u32>, times: u32) {
    for i in 0..times {
        let mut total = total.lock().unwrap();
        let seen = *total;
        if i % 64 == 0 {
            thread::yield_now();
        }
        *total = seen + 1;
    }
}

#[test]
fn no_increment_is_lost() {
    on_each_runtime(|| {
        let total = Mutex::new(0);
        thread::scope(|s| (0..20).for_each(|_| drop(s.spawn(|| add_slowly(&total, 2000)))));
        assert_eq!(total.into_inner().unwrap(), 40_000);
    });
}

#[test]
fn os_threads_and_two_runtimes_share_one_mutex() {
    let total = Mutex::new(0);
    watchdog(|| {
        std::thread::scope(|s| {
            for _ in 0..2 {
                s.spawn(|| add_slowly(&total, 5000));
                s.spawn(|| on_workers(1, || add_slowly(&total, 5000)));
            }
        })
    });
    assert_eq!(total.into_inner().unwrap(), 20_000);
}

#[test]
fn a_waiter_gets_in_although_the_holder_always_relocks_at_once() {
    cooperatively(|| {
        let served = Mutex::new(false);
        thread::scope(|s| {
            let mut guard = served.lock().unwrap();
            start(s, Priority::Normal, || *served.lock().unwrap() = true);
            // The waiter only ever runs while the lock is held.
            while !*guard {
                thread::sleep(Duration::from_micros(300));
                drop(guard);
                guard = served.lock().unwrap();
            }
        });
        assert!(served.try_lock().is_ok());
    });
}

#[test]
fn a_queue_of_old_waiters_does_not_become_a_convoy() {
    cooperatively(|| {
        let owners = Mutex::new(Vec::new());
        thread::scope(|s| {
            let guard = owners.lock().unwrap();
            for id in 0..8 {
                let owners = &owners;
                start(s, Priority::Normal, move || {
                    (0..100).for_each(|_| owners.lock().unwrap().push(id));
                });
            }
            thread::sleep(BRIEF);
            drop(guard);
        });
        let mut owners = owners.into_inner().unwrap();
        owners.dedup();
        assert_eq!(owners, [0, 1, 2, 3, 4, 5, 6, 7]);
    });
}

#[test]
fn urgent_waiters_are_woken_first() {
    cooperatively(|| {
        let order = Mutex::new(Vec::new());
        thread::scope(|s| {
            let _guard = order.lock().unwrap();
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let order = &order;
                start(s, priority, move || order.lock().unwrap().push(id));
            }
        });
        assert_eq!(order.into_inner().unwrap(), BY_URGENCY);
    });
}

#[test]
fn try_and_timed_forms_give_up_on_a_held_lock() {
    on_each_runtime(|| {
        let mutex = Mutex::new(());
        let guard = mutex.lock_timeout(Duration::ZERO).unwrap();
        assert!(matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)));
        let began = Instant::now();
        assert!(matches!(mutex.lock_timeout(BRIEF), Err(TryLockError::WouldBlock)));
        assert!(began.elapsed() >= BRIEF);
        thread::scope(|s| {
            s.spawn(|| drop(mutex.lock_timeout(Duration::MAX).unwrap()));
            thread::yield_now();
            drop(guard);
        });
    });
}

#[test]
fn waiters_that_time_out_leave_the_lock_sound() {
    on_each_runtime(|| {
        let (mutex, inside) = (Mutex::new(()), AtomicBool::new(false));
        thread::scope(|s| {
            for limit in [1, 100, 1100, 1300, 1500, 1_000_000] {
                let (mutex, inside) = (&mutex, &inside);
                s.spawn(move || {
                    for _ in 0..40 {
                        if let Ok(_guard) = mutex.lock_timeout(Duration::from_micros(limit)) {
                            assert!(!inside.swap(true, SeqCst));
                            thread::sleep(Duration::from_micros(100));
                            inside.store(false, SeqCst);
                        }
                    }
                });
            }
        });
        assert!(mutex.try_lock().is_ok());
    });
}

#[test]
fn a_panic_poisons_the_mutex_until_that_is_cleared() {
    on_each_runtime(|| {
        let mut mutex = Mutex::new(1);
        panic_holding(mutex.lock());
        assert!(mutex.is_poisoned());
        assert_eq!(*mutex.lock().unwrap_err().into_inner(), 1);
        assert!(matches!(mutex.try_lock(), Err(TryLockError::Poisoned(_))));
        assert!(mutex.get_mut().is_err());
        mutex.clear_poison();
        panic_holding(mutex.lock().unwrap());
        assert_eq!(mutex.into_inner().unwrap_err().into_inner(), 1);
    });
}

#[test]
fn locking_during_an_unwind_does_not_poison() {
    struct LocksOnDrop<'a>(&'a Mutex<u32>);
    impl Drop for LocksOnDrop<'_> {
        fn drop(&mut self) {
            *self.0.lock().unwrap() += 1;
        }
    }
    on_each_runtime(|| {
        let mutex = Mutex::new(0);
        panic_holding(LocksOnDrop(&mutex));
        assert_eq!(mutex.into_inner().unwrap(), 1);
    });
}
