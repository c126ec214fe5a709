//! Virtual time. A test that really waited would meet its watchdog.

use std::time::{Duration, Instant, SystemTime};

use fescue::explore::atomic::{AtomicBool, Ordering::SeqCst};
use fescue::sync::{Condvar, Mutex, Semaphore, channel};
use fescue::thread;

use crate::{always_passes, exploring, passes_up_to, together};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn an_hours_wait_of_any_kind_ends_at_once_and_both_clocks_agree() {
    let waits: [fn(); 7] = [
        || thread::sleep(HOUR),
        || std::thread::sleep(HOUR),
        || thread::park_timeout(HOUR),
        || assert!(!Semaphore::new(0).wait_timeout(HOUR)),
        || {
            let (_sender, receiver) = channel::unbounded::<()>();
            assert!(receiver.recv_timeout(HOUR).is_err());
        },
        || drop(Condvar::new().wait_timeout(Mutex::new(()).lock().unwrap(), HOUR)),
        || {
            drop(
                std::sync::Condvar::new()
                    .wait_timeout(std::sync::Mutex::new(()).lock().unwrap(), HOUR),
            )
        },
    ];
    exploring(|| {
        for wait in waits {
            always_passes(move || {
                let (instant, wall) = (Instant::now(), SystemTime::now());
                wait();
                assert_eq!(instant.elapsed().as_secs(), 3600);
                assert_eq!(wall.elapsed().unwrap().as_secs(), 3600);
            });
        }
    });
}

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines() {
    exploring(|| {
        always_passes(|| {
            let order = Mutex::new(Vec::new());
            let nap = |hours| (thread::sleep(hours * HOUR), order.lock().unwrap().push(hours)).1;
            together(&[&|| nap(3), &|| nap(1), &|| nap(2)]);
            assert_eq!(order.into_inner().unwrap(), [1, 2, 3]);
        });
    });
}

#[test]
fn time_passes_for_a_thread_that_spins_on_the_clock_or_on_a_sleeper() {
    exploring(|| {
        always_passes(|| {
            let start = Instant::now();
            while start.elapsed() < HOUR {}
        });
        passes_up_to(1, || {
            let awake = AtomicBool::new(false);
            let sleep = || (thread::sleep(HOUR), awake.store(true, SeqCst)).1;
            together(&[&|| while !awake.load(SeqCst) {}, &sleep]);
        });
    });
}

#[test]
fn a_runtimes_shutdown_waits_in_real_time() {
    exploring(|| {
        let gate = std::sync::Arc::new(Semaphore::new(0));
        let runtime = fescue::Runtime::builder().workers(1).build().unwrap();
        let waiter = runtime.spawn({
            let gate = gate.clone();
            move || gate.wait()
        });
        let runtime = std::sync::Arc::new(std::sync::Mutex::new(Some(runtime)));
        always_passes(move || {
            thread::sleep(HOUR);
            if let Some(runtime) = runtime.lock().unwrap().take() {
                assert_eq!(runtime.shutdown_timeout(Duration::from_millis(1)).len(), 1);
            }
        });
        gate.post();
        waiter.join().unwrap();
    });
}
