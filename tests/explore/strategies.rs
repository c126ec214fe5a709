//! The ways of choosing schedules.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fescue::explore::atomic::AtomicU32;
use fescue::explore::{
    Coverage, Exhaustive, Explorer, Failure, FailureKind, Pct, Random, Report, Strategy,
};
use fescue::thread;

use crate::programs::{lost_update, philosophers};
use crate::{exploring, fails, passes_up_to, together};

fn run(strategy: impl Strategy, program: fn()) -> Result<Report, Failure> {
    Explorer::new().strategy(strategy).run(program)
}

/// The orders in which two threads took three steps each, schedule by schedule.
fn orders(strategy: impl Strategy) -> Vec<String> {
    let all = Arc::new(Mutex::new(Vec::new()));
    let orders = all.clone();
    let program = move || {
        let (order, point) = (Mutex::new(String::new()), AtomicU32::new(0));
        let steps = |name| {
            for _ in 0..3 {
                point.fetch_add(1, SeqCst);
                order.lock().unwrap().push(name);
            }
        };
        together(&[&|| steps('a'), &|| steps('b')]);
        orders.lock().unwrap().push(order.into_inner().unwrap());
    };
    let report = Explorer::new().strategy(strategy).run(program).unwrap();
    let all = all.lock().unwrap().clone();
    assert!((1..=all.len() as u64).contains(&report.schedules()));
    all
}

#[test]
fn exhaustive_tries_each_interleaving_once_and_keeps_to_its_bound() {
    exploring(|| {
        let mut all = orders(Exhaustive::up_to(usize::MAX));
        assert_eq!(all.len(), 20);
        all.sort();
        all.dedup();
        assert_eq!(all.len(), 20);
        assert_eq!(orders(Exhaustive::up_to(0)), ["aaabbb"]);
        assert_eq!(orders(Exhaustive::up_to(1)), ["aaabbb", "aabbba", "abbbaa", "bbbaaa"]);
        let report = passes_up_to(0, || lost_update(false));
        assert_eq!(report.coverage(), Coverage::UpToPreemptions(0));
    });
}

#[test]
fn the_samplers_follow_their_seeds_and_say_that_they_only_sample() {
    exploring(|| {
        assert_eq!(orders(Random::new(7, 30)), orders(Random::new(7, 30)));
        assert_ne!(orders(Random::new(7, 30)), orders(Random::new(8, 30)));
        assert_eq!(orders(Pct::new(7, 3, 30)), orders(Pct::new(7, 3, 30)));
        assert_ne!(orders(Pct::new(7, 3, 30)), orders(Pct::new(8, 3, 30)));
        let report = run(Random::new(1, 25), || lost_update(true)).unwrap();
        assert_eq!(report.to_string(), "7 schedules passed, which is a sample");
    });
}

#[test]
fn what_random_finds_is_shrunk() {
    exploring(|| {
        let failure = run(Random::new(3, 1000), || {
            let noise = AtomicU32::new(0);
            let rattle = || (0..10).for_each(|_| _ = noise.fetch_add(1, SeqCst));
            together(&[&rattle, &rattle]);
            lost_update(false);
        });
        assert_eq!(failure.unwrap_err().preemptions(), 1);
        let failure = run(Random::new(3, 5000), || philosophers(false));
        assert_eq!(failure.unwrap_err().kind(), FailureKind::Deadlock);
    });
}

#[test]
fn pct_finds_a_bug_that_needs_a_long_absence_which_random_misses() {
    let program = || {
        let count = AtomicU32::new(0);
        let count_up = || (0..15).for_each(|_| _ = count.fetch_add(1, SeqCst));
        together(&[&count_up, &|| assert_ne!(count.load(SeqCst), 14)]);
    };
    exploring(|| {
        assert!(run(Random::new(1, 300), program).is_ok());
        assert!(run(Pct::new(1, 2, 300), program).is_err());
    });
}

#[test]
fn a_closure_that_does_not_repeat_itself_is_called_nondeterministic() {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    exploring(|| {
        let failure = fails(FailureKind::Nondeterminism, || {
            let parts = vec![&thread::yield_now as _; 2 + RUNS.fetch_add(1, SeqCst)];
            together(&parts);
        });
        assert!(failure.to_string().contains("make its state afresh"));
    });
}

#[test]
fn a_failure_that_does_not_come_again_offers_no_replay_string() {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    exploring(|| {
        let failure = fails(FailureKind::Panic, || assert_ne!(RUNS.fetch_add(1, SeqCst), 0));
        let text = failure.to_string();
        assert!(text.contains("cannot be repeated") && !text.contains("fescue1"));
    });
}

#[test]
fn a_closure_that_stops_short_of_earlier_choices_is_not_said_to_be_covered() {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    exploring(|| {
        let report = run(Exhaustive::up_to(usize::MAX), || {
            if RUNS.fetch_add(1, SeqCst) == 0 {
                lost_update(true);
            }
        });
        assert_eq!(report.unwrap().coverage(), Coverage::Sample);
    });
}

#[test]
fn a_strategys_panic_reaches_the_caller_and_unwinds_no_thread() {
    struct Failing(usize);
    impl Strategy for Failing {
        fn next_schedule(&mut self) -> bool {
            true
        }

        fn choose(&mut self, _: &[fescue::explore::Move]) -> Option<usize> {
            self.0 = self.0.checked_sub(1).unwrap_or_else(|| std::panic::panic_any("gave up"));
            Some(0)
        }
    }
    static UNWOUND: AtomicUsize = AtomicUsize::new(0);
    struct Borrowed;
    impl Drop for Borrowed {
        fn drop(&mut self) {
            UNWOUND.fetch_add(thread::panicking().into(), SeqCst);
        }
    }
    exploring(|| {
        for choices in 0..12 {
            let program = || {
                let _borrowed = Borrowed;
                together(&[&thread::yield_now, &thread::yield_now]);
            };
            let payload = std::panic::catch_unwind(|| run(Failing(choices), program)).unwrap_err();
            assert_eq!((payload.downcast_ref(), UNWOUND.load(SeqCst)), (Some(&"gave up"), 0));
        }
    });
}
