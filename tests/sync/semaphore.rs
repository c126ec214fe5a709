use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::sync::{AcquireError, PostError, Semaphore};
use fescue::thread::{self, Priority};
use testkit::{on_each_runtime, watchdog};

use crate::support::*;

#[test]
fn holders_never_have_more_than_the_permits() {
    on_each_runtime(|| {
        let (semaphore, held) = (Semaphore::new(5), AtomicUsize::new(0));
        thread::scope(|s| {
            for id in 0..12 {
                let (semaphore, held, count) = (&semaphore, &held, id % 4 + 1);
                let timeout = [Duration::MAX, Duration::from_micros(30), Duration::ZERO][id % 3];
                s.spawn(move || {
                    for _ in 0..300 {
                        if let Ok(_permit) = semaphore.acquire_many_timeout(count, timeout) {
                            assert!(held.fetch_add(count, SeqCst) + count <= 5);
                            thread::yield_now();
                            held.fetch_sub(count, SeqCst);
                        }
                    }
                });
            }
        });
        assert_eq!(semaphore.available_permits(), 5);
    });
}

#[test]
fn waiters_are_served_by_urgency_and_then_in_order_of_arrival() {
    cooperatively(|| {
        let (semaphore, order) = (Semaphore::new(0), Events::new());
        thread::scope(|s| {
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let (semaphore, order) = (&semaphore, &order);
                start(s, priority, move || {
                    let _permit = semaphore.acquire();
                    order.record(id);
                });
            }
            semaphore.post();
        });
        assert_eq!(order.so_far(), BY_URGENCY);
    });
}

#[test]
fn a_small_request_does_not_overtake_a_large_one() {
    cooperatively(|| {
        let (semaphore, order) = (Semaphore::new(2), Events::new());
        thread::scope(|s| {
            for count in [3, 1] {
                let (semaphore, order) = (&semaphore, &order);
                start(s, Priority::Normal, move || {
                    let permit = semaphore.acquire_many(count).unwrap();
                    order.record(permit.count());
                });
            }
            assert!(semaphore.try_acquire().is_none());
            semaphore.post();
            assert!(!semaphore.try_wait());
        });
        assert_eq!(order.so_far(), [3, 1]);
    });
}

#[test]
fn permits_beyond_what_waiters_need_can_be_taken_before_they_run() {
    cooperatively(|| {
        let semaphore = Semaphore::new(0);
        thread::scope(|s| {
            start(s, Priority::Normal, || semaphore.wait());
            semaphore.post_many(2).unwrap();
            assert!(semaphore.try_wait());
            assert!(!semaphore.try_wait());
        });
    });
}

#[test]
fn a_timed_wait_takes_nothing_when_it_gives_up() {
    on_each_runtime(|| {
        let semaphore = Semaphore::new(1);
        let began = Instant::now();
        assert_eq!(semaphore.acquire_many_timeout(2, BRIEF).err(), Some(AcquireError::Unavailable));
        assert!(began.elapsed() >= BRIEF);
        semaphore.acquire_timeout(Duration::ZERO).unwrap().forget();
        assert!(!semaphore.wait_timeout(BRIEF));
        assert_eq!(semaphore.try_acquire_many(0).unwrap().count(), 0);
    });
}

#[test]
fn a_panic_gives_its_permits_back() {
    on_each_runtime(|| {
        let semaphore = Semaphore::new(3);
        panic_holding(semaphore.acquire_many(2));
        assert_eq!(semaphore.available_permits(), 3);
    });
}

#[test]
fn overflow_and_impossible_requests_are_errors() {
    const MAX: usize = Semaphore::MAX_PERMITS;
    watchdog(|| {
        let semaphore = Semaphore::new(MAX - 1);
        assert_eq!(semaphore.acquire_many(MAX + 1).err(), Some(AcquireError::TooMany));
        assert_eq!(semaphore.post_many(2), Err(PostError));
        assert_eq!(semaphore.post_many(MAX + 1), Err(PostError));
        semaphore.post();
        assert!(catch_unwind(|| semaphore.post()).is_err());
        assert_eq!(semaphore.acquire_many(MAX).unwrap().count(), MAX);
        assert!(catch_unwind(|| Semaphore::new(MAX + 1)).is_err());
    });
}

#[test]
fn a_signal_handler_can_post_while_its_thread_is_using_the_semaphore() {
    static SEMAPHORE: Semaphore = Semaphore::new(0);
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    const SIGNALS: usize = 300;

    extern "C" fn post(_: libc::c_int) {
        SEMAPHORE.post();
        HANDLED.fetch_add(1, SeqCst);
    }

    // SAFETY: the handler does only what is safe in one, and no other test uses this signal.
    unsafe { libc::signal(libc::SIGUSR1, post as *const () as libc::sighandler_t) };
    let post_beside_attempts = || {
        HANDLED.store(0, SeqCst);
        // SAFETY: it has no preconditions.
        let target = unsafe { libc::gettid() };
        let sent = AtomicBool::new(false);
        let signaller = || {
            for signal in 1..=SIGNALS {
                // SAFETY: the target is a thread of this process, which has a handler.
                let result = unsafe {
                    libc::syscall(libc::SYS_tgkill, libc::getpid(), target, libc::SIGUSR1)
                };
                assert_eq!(result, 0);
                until(|| HANDLED.load(SeqCst) == signal);
            }
            sent.store(true, SeqCst);
        };
        thread::scope(|green| {
            green.spawn(|| SEMAPHORE.acquire_many(SIGNALS).unwrap().forget());
            std::thread::scope(|os| {
                os.spawn(signaller);
                // With a waiter queued, this takes the queue's lock for the handler to interrupt.
                while !sent.load(SeqCst) {
                    drop(SEMAPHORE.try_acquire());
                }
            });
        });
        assert_eq!(SEMAPHORE.available_permits(), 0);
    };
    // With spares, the target could retire.
    for workers in [1, 2, 8] {
        testkit::on_runtime(testkit::runtime(workers).max_spares(0), post_beside_attempts);
    }
}
