//! Explorations among std's locks, other explorations and ordinary runtimes.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::explore::{self, Explorer, FailureKind, atomic::AtomicU32};
use fescue::sync::PriorityMutex;
use fescue::thread;
use testkit::{Child, on_workers};

use crate::programs::{lost_update, one_condvar};
use crate::{always_passes, exploring, fails, passes_up_to, together};

#[test]
fn stds_mutex_excludes_and_deadlocks_inside_an_exploration() {
    exploring(|| {
        always_passes(|| {
            let (lock, counter) = (std::sync::Mutex::new(()), AtomicU32::new(0));
            let add = || {
                let _held = lock.lock();
                counter.store(counter.load(SeqCst) + 1, SeqCst);
            };
            together(&[&add, &add]);
            assert_eq!(counter.into_inner(), 2);
        });
        fails(FailureKind::Deadlock, || {
            let locks = [std::sync::Mutex::new(()), std::sync::Mutex::new(())];
            let both =
                |a: usize, b: usize| drop((locks[a].lock(), thread::yield_now(), locks[b].lock()));
            together(&[&|| both(0, 1), &|| both(1, 0)]);
        });
    });
}

/// Runs `test` while an OS thread calls `disturb` over and over.
pub fn disturbed_by(disturb: impl Fn() + Sync, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|s| {
        s.spawn(|| {
            while !stop.load(SeqCst) {
                disturb();
            }
        });
        let _stop = Stop(&stop);
        test();
    });
}

#[test]
fn printing_works_while_an_outsider_holds_stdout() {
    let hog = || {
        let held = std::io::stdout().lock();
        std::thread::sleep(Duration::from_millis(1));
        drop(held);
        std::thread::sleep(Duration::from_micros(100));
    };
    let program = || {
        let greet = || (thread::yield_now(), println!("hello"), thread::yield_now()).2;
        together(&[&greet, &greet]);
    };
    exploring(|| {
        Child::new("print").run(
            || disturbed_by(hog, || (0..20).for_each(|_| always_passes(program))),
            |ending| {
                ending.assert_passed();
                assert_eq!(ending.stdout.matches("hello").count(), 20 * 6 * 2);
            },
        );
    });
}

#[test]
fn explorations_side_by_side_and_beside_a_runtime_come_out_as_they_do_alone() {
    // Every contended priority mutex in the process shares one graph.
    fn contend() {
        let lock = PriorityMutex::new(());
        let visit = || drop((lock.lock(), thread::yield_now()));
        together(&[&visit, &visit, &visit]);
    }
    let explore = || {
        let failure = Explorer::new().run(|| one_condvar(false)).unwrap_err();
        (failure.to_string(), passes_up_to(2, contend))
    };
    let ordinary = || {
        on_workers(2, || {
            let start = Instant::now();
            (0..100).for_each(|_| contend());
            thread::sleep(Duration::from_millis(5));
            assert!((5..120_000).contains(&start.elapsed().as_millis()));
        });
    };
    exploring(|| {
        let alone = explore();
        disturbed_by(ordinary, || {
            std::thread::scope(|s| {
                s.spawn(|| assert_eq!(explore(), alone));
                on_workers(1, || assert_eq!(explore(), alone));
            });
        });
    });
}

#[test]
fn check_panics_with_the_story_and_refuses_to_nest() {
    exploring(|| {
        let payload = catch_unwind(|| explore::check(|| lost_update(false))).unwrap_err();
        let text = payload.downcast_ref::<String>().unwrap();
        assert!(text.contains("is preempted") && text.contains("replay(\"fescue1:"), "{text}");
        let nested = fails(FailureKind::Panic, || _ = explore::check(|| ()));
        assert!(nested.message().contains("inside another"));
    });
}

#[test]
fn without_green_threads_exploring_is_a_clear_error() {
    Child::new("os").env("FESCUE_BACKEND", "os").run(
        || _ = explore::check(|| ()),
        |ending| assert!(ending.stderr.contains("exploration needs green threads"), "{ending:?}"),
    );
}

#[test]
fn the_runtimes_own_locks_are_no_part_of_a_schedule() {
    let on_new_stacks = || thread::scope(|s| (0..300).for_each(|_| drop(s.spawn(thread::park))));
    let explore = || {
        let failure = Explorer::new().run(on_new_stacks).unwrap_err();
        assert!(!failure.replay_string().is_empty(), "{failure}");
    };
    exploring(|| {
        testkit::isolated(|| std::thread::scope(|s| drop((s.spawn(explore), s.spawn(explore)))))
    });
}
