//! Keeps the workers busy, so that a test is preempted all over.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::thread;
use testkit::{on_workers, work_until};

/// Runs `test` while two threads for each worker never yield.
pub fn beside_spinners<T: Send>(workers: usize, test: impl FnOnce() -> T + Send) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stopped = AtomicBool::new(false);
    on_workers(workers, || {
        thread::scope(|s| {
            let _stop = Stop(&stopped);
            // On OS threads more of them would only slow the test down.
            for _ in 0..if thread::is_green() { 2 * workers } else { 1 } {
                s.spawn(|| {
                    while !stopped.load(SeqCst) {
                        std::hint::spin_loop()
                    }
                });
            }
            test()
        })
    })
}

/// Has two threads wait for each other by spinning. On a lone worker each step takes a preemption.
pub fn take_turns() {
    let token = AtomicUsize::new(0);
    let play = |index| {
        for turn in (index..20).step_by(2) {
            assert!(work_until(|| token.load(SeqCst) == turn).is_some(), "nothing preempted");
            token.store(turn + 1, SeqCst);
        }
    };
    thread::scope(|s| {
        s.spawn(|| play(1));
        play(0);
    });
}

pub fn compute_for(micros: u64) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_micros(micros) {}
}

/// Computes for a time that sweeps over the end of the slice as `round` grows.
pub fn compute_until_preemption_is_near(round: usize) {
    compute_for(60 + round as u64 * 7 % 200);
}

/// Waits on a timer, again and again, until `is_so`.
pub fn sleep_until(mut is_so: impl FnMut() -> bool) {
    while !is_so() {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Runs `each` on `count` threads at once.
pub fn on_threads(count: usize, each: impl Fn(usize) + Sync) {
    let each = &each;
    thread::scope(|s| (0..count).for_each(|index| drop(s.spawn(move || each(index)))));
}
