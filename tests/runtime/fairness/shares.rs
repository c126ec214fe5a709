//! Threads that go first do not take everything, and priorities keep their meaning.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use fescue::Runtime;
use fescue::thread::Priority::{High, Low, Normal};
use fescue::thread::{self, Builder};
use testkit::{green_only, on_runtime, runtime};

use super::load::{self, Load, SLICE, Shape, from_outside, long_slices, pause};

/// Enough threads to fill a worker several times over, yet so few that most go first.
const FEW: usize = 20;
/// So many that most must queue with the busy threads.
const MANY: usize = 400;

/// Calls `tick` while `subject` and `others` do that many slices' worth of work between them.
/// Returns the percentage that `subject` did.
fn share(subject: &Load, others: &Load, slices: usize, mut tick: impl FnMut()) -> f64 {
    let before = (subject.units(), others.units());
    loop {
        let (own, rest) = (subject.units() - before.0, others.units() - before.1);
        if own + rest >= slices * SLICE {
            return 100.0 * own as f64 / (own + rest) as f64;
        }
        tick();
        pause();
    }
}

/// Where a flood of wake-ups comes from, and from how many threads.
#[derive(Clone, Copy, Debug)]
enum Flood {
    Timers(usize),
    SpawnsFromOutside(usize),
}

impl Flood {
    /// Runs `test` with the flood's load, and a function that it must call to keep the flood up.
    fn during<T>(self, runtime: &Runtime, test: impl FnOnce(&Load, &dyn Fn()) -> T) -> T {
        let (sleepers, spawns) = match self {
            Flood::Timers(threads) => (threads, 0),
            Flood::SpawnsFromOutside(threads) => (0, threads),
        };
        let running = Load::start(runtime, load::sleeper, sleepers);
        let (load, unfinished) = (running.0, Arc::new(()));
        test(load, &|| {
            for _ in Arc::strong_count(&unfinished)..spawns {
                let token = Arc::clone(&unfinished);
                runtime.spawn(move || {
                    load.work(20);
                    drop(token);
                });
            }
        })
    }
}

fn keeps_a_share(shape: Shape, flood: Flood, least_percent: f64) {
    if !green_only() {
        return;
    }
    for workers in [1, 2] {
        let percent = from_outside(long_slices(workers), |runtime| {
            let subject = Load::start(runtime, shape, workers);
            // Until it has used up a slice, it is only one of many threads that are ready.
            while subject.0.units() < 2 * SLICE * workers {
                pause();
            }
            flood.during(runtime, |others, keep_up| {
                share(subject.0, others, 8, keep_up);
                share(subject.0, others, 30, keep_up)
            })
        });
        assert!(
            percent >= least_percent,
            "{percent:.1}% of the work on {workers} workers, under {flood:?}"
        );
    }
}

#[test]
fn busy_threads_keep_about_half_of_a_worker_from_threads_that_go_first() {
    for shape in [load::spinner, load::yielder] {
        keeps_a_share(shape, Flood::Timers(FEW), 15.0);
        keeps_a_share(shape, Flood::SpawnsFromOutside(FEW), 15.0);
    }
}

#[test]
fn a_spinner_keeps_about_a_third_of_that_half_from_a_crowd() {
    keeps_a_share(load::spinner, Flood::Timers(MANY), 5.0);
    keeps_a_share(load::spinner, Flood::SpawnsFromOutside(MANY), 5.0);
}

#[test]
fn a_yielder_takes_turns_with_a_crowd() {
    keeps_a_share(load::yielder, Flood::Timers(MANY), 100.0 / MANY as f64);
    keeps_a_share(load::yielder, Flood::SpawnsFromOutside(MANY), 100.0 / MANY as f64);
}

fn takes_turns_with_spinners(shape: Shape, groups: usize) {
    if !green_only() {
        return;
    }
    let percent = from_outside(long_slices(1), |runtime| {
        let spinners = Load::start(runtime, load::spinner, 20);
        spinners.0.warm_up(usize::MAX);
        let subject = Load::start(runtime, shape, groups);
        share(subject.0, spinners.0, 6, || ());
        share(subject.0, spinners.0, 50, || ())
    });
    // A tenth or so is due. Never charged for its work, it would get two thirds.
    assert!(percent < 40.0, "{percent:.1}% of the work");
}

#[test]
fn a_pair_does_not_take_most_of_a_worker_from_spinners() {
    takes_turns_with_spinners(load::pair, 1);
}

#[test]
fn two_yielders_do_not_take_most_of_a_worker_from_spinners() {
    takes_turns_with_spinners(load::yielder, 2);
}

#[test]
fn a_spawn_chain_does_not_take_most_of_a_worker_from_spinners() {
    takes_turns_with_spinners(load::spawn_chain, 1);
}

#[test]
fn a_low_thread_still_gets_its_slice_under_a_flood() {
    // It is due one slice in a thousand, so slices are short here. This is 40,000 of them.
    const LIMIT: usize = 400_000;
    if !green_only() {
        return;
    }
    for flood in [Flood::Timers(MANY), Flood::SpawnsFromOutside(MANY)] {
        let has_run = from_outside(runtime(1).max_spares(0), |runtime| {
            flood.during(runtime, |load, keep_up| {
                keep_up();
                let starter = runtime.spawn(|| Builder::new().priority(Low).spawn(|| ()).unwrap());
                let wait_for = |is_done: &dyn Fn() -> bool| {
                    while !is_done() && load.units() < LIMIT {
                        keep_up();
                        pause();
                    }
                    is_done()
                };
                wait_for(&|| starter.is_finished()) && {
                    let low = starter.join().unwrap();
                    wait_for(&|| low.is_finished())
                }
            })
        });
        assert!(has_run, "it never ran under a flood of {flood:?}");
    }
}

#[test]
fn a_high_thread_goes_before_normal_ones_that_were_woken_earlier() {
    if !green_only() {
        return;
    }
    on_runtime(long_slices(1), || {
        let (order, begun) = (&Mutex::new(Vec::new()), &AtomicUsize::new(0));
        let all_woken = &AtomicBool::new(false);
        thread::scope(|s| {
            let start = |priority| -> mpsc::Sender<()> {
                let (waker, wakes) = mpsc::channel();
                let body = move || {
                    begun.fetch_add(1, SeqCst);
                    wakes.recv().unwrap();
                    order.lock().unwrap().push(priority);
                };
                Builder::new().priority(priority).spawn_scoped(s, body).unwrap();
                waker
            };
            let wakers: Vec<_> = [Normal; 20].into_iter().chain([High]).map(start).collect();
            while begun.load(SeqCst) < wakers.len() {
                thread::yield_now();
            }
            let may_wake = &AtomicBool::new(false);
            std::thread::scope(|os| {
                os.spawn(|| {
                    while !may_wake.load(SeqCst) {
                        pause();
                    }
                    wakers.iter().for_each(|waker| waker.send(()).unwrap());
                    all_woken.store(true, SeqCst);
                });
                // Keep the worker until all are ready, so that the scheduler chooses among them.
                thread::without_preemption(|| {
                    may_wake.store(true, SeqCst);
                    while !all_woken.load(SeqCst) {
                        std::hint::spin_loop();
                    }
                });
            });
        });
        assert_eq!(order.lock().unwrap()[0], High);
    });
}
