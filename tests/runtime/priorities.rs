//! Priorities, shown by the order of events on one worker.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread::Priority::{High, Highest, Low, Lowest, Normal};
use fescue::thread::{self, Builder};
use testkit::{on_workers, without_slices};

#[test]
fn ready_threads_run_in_order_of_priority() {
    without_slices(|| {
        let order = &Mutex::new(Vec::new());
        thread::current().set_priority(Highest);
        thread::scope(|s| {
            for priority in [Low, Normal, Lowest, Highest, High] {
                let note = move || order.lock().unwrap().push(thread::current().priority());
                Builder::new().priority(priority).spawn_scoped(s, note).unwrap();
            }
        });
        assert_eq!(*order.lock().unwrap(), [Highest, High, Normal, Low, Lowest]);
    });
}

#[test]
fn a_more_urgent_thread_runs_as_soon_as_it_is_spawned_or_woken() {
    without_slices(|| {
        let steps = AtomicUsize::new(0);
        thread::scope(|s| {
            let urgent = Builder::new().priority(High).spawn_scoped(s, || {
                steps.fetch_add(1, SeqCst);
                thread::park();
                steps.fetch_add(1, SeqCst);
            });
            assert_eq!(steps.load(SeqCst), 1);
            urgent.unwrap().thread().unpark();
            assert_eq!(steps.load(SeqCst), 2);
        });
    });
}

#[test]
fn a_more_urgent_thread_preempts_when_its_timer_or_an_os_thread_wakes_it() {
    without_slices(|| {
        let steps = AtomicUsize::new(0);
        thread::scope(|s| {
            let urgent = Builder::new().priority(High).spawn_scoped(s, || {
                thread::sleep(Duration::from_millis(2));
                steps.fetch_add(1, SeqCst);
                thread::park();
                steps.fetch_add(1, SeqCst);
            });
            while steps.load(SeqCst) < 1 {}
            let sleeper = urgent.unwrap().thread().clone();
            std::thread::spawn(move || sleeper.unpark());
            while steps.load(SeqCst) < 2 {}
        });
    });
}

#[test]
fn raising_a_queued_thread_runs_it_at_once_wherever_it_waits() {
    without_slices(|| {
        for (priority, has_yielded) in [(Lowest, false), (Normal, false), (Normal, true)] {
            let other = Builder::new().priority(priority).spawn(thread::yield_now).unwrap();
            if has_yielded {
                thread::yield_now();
            }
            assert!(!other.is_finished());
            other.thread().set_priority(High);
            assert!(other.is_finished(), "{priority:?} {has_yielded}");
        }
    });
}

#[test]
fn lowering_its_own_priority_makes_a_thread_give_way() {
    without_slices(|| {
        let other = thread::spawn(|| ());
        assert!(!other.is_finished());
        thread::current().set_priority(Low);
        assert!(other.is_finished());
    });
}

#[test]
fn no_priority_starves_for_ever() {
    for starved in [Lowest, Low, Normal, High] {
        on_workers(1, || {
            let steps = AtomicUsize::new(0);
            let seen = AtomicBool::new(false);
            thread::current().set_priority(Highest);
            thread::scope(|s| {
                let twice = || {
                    steps.fetch_add(1, SeqCst);
                    while !seen.load(SeqCst) {
                        std::hint::spin_loop();
                    }
                    steps.fetch_add(1, SeqCst);
                };
                Builder::new().priority(starved).spawn_scoped(s, twice).unwrap();
                while steps.load(SeqCst) < 1 {}
                seen.store(true, SeqCst);
                while steps.load(SeqCst) < 2 {}
            });
        });
    }
}
