use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::sync::Barrier;
use fescue::thread;
use testkit::{on_each_runtime, watchdog};

use crate::support::*;

#[test]
fn every_round_holds_all_threads_and_has_one_leader() {
    const THREADS: usize = 6;
    const ROUNDS: usize = 200;
    on_each_runtime(|| {
        let barrier = Barrier::new(THREADS);
        let (arrived, leaders) = (AtomicUsize::new(0), AtomicUsize::new(0));
        thread::scope(|s| {
            for id in 0..THREADS {
                let (barrier, arrived, leaders) = (&barrier, &arrived, &leaders);
                // One thread keeps withdrawing and coming back, which races with the opening.
                let timeout = if id == 0 { Duration::from_micros(5) } else { Duration::MAX };
                s.spawn(move || {
                    for round in 1..=ROUNDS {
                        arrived.fetch_add(1, SeqCst);
                        let result = (0..).find_map(|_: u64| barrier.wait_timeout(timeout));
                        assert!(arrived.load(SeqCst) >= round * THREADS);
                        leaders.fetch_add(result.unwrap().is_leader().into(), SeqCst);
                    }
                });
            }
        });
        assert_eq!(leaders.into_inner(), ROUNDS);
    });
}

#[test]
fn a_thread_that_gives_up_no_longer_counts() {
    on_each_runtime(|| {
        let barrier = Barrier::new(2);
        for _ in 0..2 {
            assert!(barrier.wait_timeout(BRIEF).is_none());
            assert!(barrier.try_wait().is_none());
        }
        thread::scope(|s| {
            let other = s.spawn(|| barrier.wait());
            until(|| barrier.try_wait().is_some());
            assert!(!other.join().unwrap().is_leader());
        });
    });
}

#[test]
fn a_barrier_for_one_thread_or_none_is_always_open() {
    watchdog(|| assert!(Barrier::new(0).wait().is_leader() && Barrier::new(1).wait().is_leader()));
}
