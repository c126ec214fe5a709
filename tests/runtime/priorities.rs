//! Priorities, shown by the order of events on one worker.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::inspect::counters;
use fescue::thread::Priority::{High, Highest, Low, Lowest, Normal};
use fescue::thread::{self, Builder};
use testkit::{
    green_only, in_exact_order, isolated, on_lone_worker, runtime, watchdog, without_slices,
    work_until,
};

#[test]
fn ready_threads_run_in_order_of_priority() {
    in_exact_order(|| {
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
    static STEPS: AtomicUsize = AtomicUsize::new(0);
    without_slices(|| {
        let urgent = Builder::new().priority(High).spawn(|| {
            thread::sleep(Duration::from_millis(2));
            STEPS.fetch_add(1, SeqCst);
            thread::park();
            STEPS.fetch_add(1, SeqCst);
        });
        assert!(work_until(|| STEPS.load(SeqCst) == 1).is_some(), "its timer did not preempt");
        let sleeper = urgent.unwrap().thread().clone();
        std::thread::spawn(move || sleeper.unpark());
        assert!(work_until(|| STEPS.load(SeqCst) == 2).is_some(), "the unpark did not preempt");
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
fn a_priority_that_is_passed_over_gets_a_slice_about_every_50_ms() {
    const PERIOD: Duration = Duration::from_millis(50);
    /// Five periods, in units of work.
    const MOST_WORK: usize = 25_000;
    if !green_only() {
        return;
    }
    // The count of blocked workers is the whole process's.
    isolated(|| {
        for starved in [Lowest, Low, Normal, High] {
            on_lone_worker(|| {
                let (asked, answered) = (AtomicUsize::new(1), AtomicUsize::new(0));
                thread::current().set_priority(Highest);
                let (start, hand_offs) = (Instant::now(), counters().blocked_workers);
                let (waits, elapsed) = thread::scope(|s| {
                    let answer = || {
                        while let question @ 1.. = asked.load(SeqCst) {
                            answered.store(question, SeqCst);
                        }
                    };
                    Builder::new().priority(starved).spawn_scoped(s, answer).unwrap();
                    let waits = [1, 2].map(|question| {
                        asked.store(question, SeqCst);
                        work_until(|| answered.load(SeqCst) == question)
                    });
                    asked.store(0, SeqCst);
                    (waits, start.elapsed())
                });
                let [first, second] = waits.map(|wait| wait.expect("the thread starved"));
                assert!(
                    first.min(second) < MOST_WORK,
                    "{starved:?} waited {waits:?} units of work"
                );
                // After a worker has blocked in the kernel, any level may run early: it may hold the lock.
                let has_blocked = counters().blocked_workers != hand_offs;
                assert!(
                    elapsed >= 2 * PERIOD || has_blocked,
                    "{starved:?} had two slices in {elapsed:?}"
                );
            });
        }
    });
}

#[test]
fn a_thread_spawned_from_outside_is_not_starved_by_a_sleeper_under_a_higher_priority() {
    if !green_only() {
        return;
    }
    watchdog(|| {
        let runtime = &runtime(1).max_spares(0).build().unwrap();
        let has_run = &*Box::leak(Box::new(AtomicBool::new(false)));
        let work = runtime.run(|| {
            assert!(thread::is_green());
            thread::spawn(|| {
                while !has_run.load(SeqCst) {
                    thread::sleep(Duration::from_millis(1));
                }
            });
            thread::sleep(Duration::from_millis(5));
            thread::current().set_priority(High);
            std::thread::scope(|os| {
                os.spawn(|| drop(runtime.spawn(|| has_run.store(true, SeqCst))));
                let work = work_until(|| has_run.load(SeqCst));
                has_run.store(true, SeqCst);
                work
            })
        });
        assert!(work.is_some(), "it never began");
    });
}
