//! Sleeps and time-outs.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::park;
use fescue::thread::{self, Builder, Priority};
use testkit::{green_only, not_tested, on_each_runtime, without_slices};

#[test]
fn no_sleep_ends_early() {
    let count = if green_only() { 3000 } else { 100 };
    on_each_runtime(|| {
        thread::scope(|s| {
            for i in 0..count {
                s.spawn(move || {
                    for duration in
                        [i * i * 7919 % 300_000, i * 104_729 % 30_000_000].map(Duration::from_nanos)
                    {
                        let start = Instant::now();
                        thread::sleep(duration);
                        assert!(start.elapsed() >= duration);
                    }
                });
            }
        });
    });
}

#[test]
fn sleepers_a_tenth_of_a_millisecond_apart_wake_in_order() {
    wake_in_order(50, Duration::from_micros(100));
}

/// So many that their deadlines are rounded, by about half a millisecond at most.
#[test]
fn a_crowd_of_sleepers_a_little_further_apart_wakes_in_order() {
    wake_in_order(1200, Duration::from_micros(540));
}

fn wake_in_order(count: u32, gap: Duration) {
    fn now() -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
    fn sleep_until(deadline: Duration) {
        let (tv_sec, tv_nsec) = (deadline.as_secs() as _, deadline.subsec_nanos().into());
        let (at, flags) = (libc::timespec { tv_sec, tv_nsec }, libc::TIMER_ABSTIME);
        unsafe { libc::clock_nanosleep(libc::CLOCK_MONOTONIC, flags, &at, std::ptr::null_mut()) };
    }
    let (order, mut were_in_time) = (&Mutex::new(Vec::new()), true);
    let (begun, have_all_fired) = (&AtomicU32::new(0), &AtomicBool::new(false));
    without_slices(|| {
        let first = now() + Duration::from_millis(300) + count * testkit::unit_time() * 20;
        thread::scope(|s| {
            for i in (0..count).map(|i| i * 17 % count) {
                s.spawn(move || {
                    begun.fetch_add(1, SeqCst);
                    sleep_until(first + i * gap);
                    order.lock().unwrap().push(i);
                });
            }
            let last = Builder::new().priority(Priority::Highest).spawn_scoped(s, move || {
                sleep_until(first + (count + 1) * gap);
                have_all_fired.store(true, SeqCst);
            });
            last.unwrap();
            while begun.load(SeqCst) < count {
                thread::yield_now();
            }
            // At their priority it might have expired, and the sleepers would then preempt it.
            thread::current().set_priority(Priority::High);
            were_in_time = now() < first;
            // While this thread keeps the worker, the monitor alone fires the timers.
            while !have_all_fired.load(SeqCst) {}
        });
        let order = order.lock().unwrap();
        assert!(!were_in_time || order.iter().copied().eq(0..count), "{order:?}");
    });
    if !were_in_time {
        not_tested("the machine stalled until the first deadline had passed");
    }
}

#[test]
fn zero_and_the_longest_duration_are_fine_timeouts() {
    on_each_runtime(|| {
        let word = AtomicU32::new(0);
        thread::sleep(Duration::ZERO);
        thread::park_timeout(Duration::ZERO);
        assert!(!park::park_timeout(Duration::ZERO));
        assert!(!park::wait_timeout(&word, 0, Duration::ZERO));
        for long in [Duration::MAX, Duration::from_nanos(u64::MAX / 2)] {
            thread::scope(|s| {
                let waiter = s.spawn(|| {
                    thread::park_timeout(long);
                    park::park_timeout(long) && park::wait_timeout(&word, 0, long)
                });
                while !waiter.is_finished() {
                    thread::sleep(Duration::from_millis(1));
                    waiter.thread().unpark();
                    park::unpark(waiter.thread());
                    park::wake(&word, 1);
                }
                assert!(waiter.join().unwrap());
            });
        }
    });
}

#[test]
fn a_short_timer_is_not_held_up_by_a_long_one() {
    on_each_runtime(|| {
        let long = thread::spawn(|| thread::park_timeout(Duration::from_secs(100_000)));
        (0..200).for_each(|_| thread::sleep(Duration::from_micros(100)));
        assert!(!long.is_finished());
        long.thread().unpark();
    });
}
