//! Model-checks the lock-free parts: the run queue, the park state machine, and worker sleep.
//!
//! The files below are the runtime's own, compiled against loom's atomics.

#![cfg(green)]
#![allow(dead_code)]

#[path = "../src/scheduler/idle.rs"]
mod idle;
#[path = "../src/parker.rs"]
mod parker;
#[path = "../src/scheduler/ring.rs"]
mod ring;

mod atomic {
    pub use loom::sync::atomic::*;

    pub struct NoPreempt;

    pub struct SpinLock<T>(loom::sync::Mutex<T>);

    impl<T> SpinLock<T> {
        pub fn new(value: T) -> Self {
            SpinLock(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self, _: &NoPreempt) -> loom::sync::MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }
}

use std::ptr::NonNull;
use std::sync::Arc;

use loom::cell::Cell;
use loom::thread;

use atomic::{AtomicBool, AtomicU64, NoPreempt, Ordering::Relaxed};
use idle::{Idle, Status, Summons};
use parker::{Found, Parker};
use ring::Ring;

/// loom itself is the watchdog here: it fails a model that deadlocks or takes too many steps.
fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(model);
}

/// Stands for a thread's stack: loom fails the model if two accesses are not ordered.
struct Stack(Cell<usize>);

// SAFETY: loom runs one thread at a time, and checks the accesses.
unsafe impl Sync for Stack {}

impl Stack {
    fn new() -> Stack {
        Stack(Cell::new(0))
    }

    fn touch(&self) {
        self.0.set(self.0.get() + 1);
    }
}

#[test]
fn the_ring_hands_each_item_to_exactly_one_taker() {
    check(3, || {
        let items = Arc::new([(); 4].map(|()| Stack::new()));
        let owner = Arc::new(Ring::<Stack, 2>::new());
        // SAFETY: the items outlive both threads.
        let run = |item: NonNull<Stack>| unsafe { item.as_ref() }.touch();
        let victim = owner.clone();
        let thief = thread::spawn(move || {
            let own = Ring::<Stack, 2>::new();
            for _ in 0..2 {
                own.steal_from(&victim);
            }
            std::iter::from_fn(|| own.pop()).for_each(run);
        });
        // Twice what fits, so that slots are overwritten under the thief.
        for item in items.iter() {
            item.touch();
            while !owner.push(item.into()) {
                owner.pop().into_iter().for_each(run);
            }
        }
        std::iter::from_fn(|| owner.pop()).for_each(run);
        thief.join().unwrap();
        assert!(items.iter().all(|item| item.0.get() == 2));
    });
}

#[test]
fn a_parked_thread_is_resumed_exactly_once_when_wake_and_timeout_race() {
    check(4, || {
        let wait = Arc::new((Parker::opened(), Stack::new()));
        let race = |ends_the_wait: fn(&Parker) -> bool| {
            let wait = wait.clone();
            thread::spawn(move || ends_the_wait(&wait.0).then(|| wait.1.touch()).is_some())
        };
        let waker = race(|parker| parker.close() == Found::Green);
        let timer = race(Parker::expire);
        wait.1.touch();
        let by_itself = !wait.0.commit_green();
        let resumers = [by_itself, waker.join().unwrap(), timer.join().unwrap()];
        assert_eq!(resumers.iter().filter(|&&resumed| resumed).count(), 1);
        assert!(wait.0.conclude());
    });
}

#[test]
fn a_waker_and_a_waiter_that_withdraws_agree_on_what_happened() {
    check(4, || {
        let wait = Arc::new((Parker::opened(), Stack::new()));
        let theirs = wait.clone();
        let waker = thread::spawn(move || {
            theirs.1.touch();
            theirs.0.close() != Found::Nobody
        });
        wait.0.commit_os();
        let woken = wait.0.conclude() || wait.0.close() == Found::Nobody;
        if woken {
            wait.1.touch();
        }
        assert_eq!(waker.join().unwrap(), woken);
    });
}

const NO_TIMER: u64 = u64::MAX;

/// Two workers and a shared queue that holds one thread at most.
struct Pool {
    idle: Idle,
    work: AtomicBool,
    timer: AtomicU64,
}

impl Pool {
    /// Worker 0 is asleep, and worker 1 is searching.
    fn new(target: usize) -> Arc<Pool> {
        let idle = Idle::new(target, 2);
        assert_eq!([(); 2].map(|()| idle.hire(&NoPreempt)), [Some(0), Some(1)]);
        for worker in [1, 0] {
            idle.fall_asleep(worker, false, || NO_TIMER, &NoPreempt);
        }
        assert_eq!(idle.summon(&NoPreempt), Summons::Ring(1));
        Arc::new(Pool { idle, work: AtomicBool::new(false), timer: AtomicU64::new(NO_TIMER) })
    }

    fn beside(self: &Arc<Pool>, other: impl FnOnce(&Pool) + 'static) -> thread::JoinHandle<()> {
        let pool = self.clone();
        thread::spawn(move || other(&pool))
    }

    fn add_work(&self) {
        self.work.store(true, Relaxed);
        self.idle.summon(&NoPreempt);
    }

    fn summon_if_work(&self) {
        if self.work.load(Relaxed) {
            self.idle.summon(&NoPreempt);
        }
    }

    fn rest(&self, worker: usize, searching: bool) {
        self.idle.fall_asleep(worker, searching, || self.timer.load(Relaxed), &NoPreempt);
        self.summon_if_work();
    }
}

#[test]
fn work_added_while_the_last_worker_falls_asleep_wakes_somebody() {
    for (target, searching) in [(1, true), (1, false), (2, true)] {
        check(4, move || {
            let pool = Pool::new(target);
            if !searching {
                pool.idle.stop_searching();
            }
            let submitter = pool.beside(Pool::add_work);
            pool.rest(1, searching);
            submitter.join().unwrap();
            assert_eq!(pool.idle.awake(), 1);
        });
    }
}

#[test]
fn work_left_to_a_searcher_that_takes_something_else_wakes_another_worker() {
    check(4, || {
        let pool = Pool::new(2);
        let submitter = pool.beside(Pool::add_work);
        assert!(pool.idle.stop_searching() || pool.idle.status(0) == Status::Awake);
        pool.summon_if_work();
        submitter.join().unwrap();
        assert_eq!(pool.idle.status(0), Status::Awake);
    });
}

#[test]
fn a_blocked_worker_and_its_spare_never_both_count() {
    check(4, || {
        let pool = Pool::new(1);
        pool.idle.stop_searching();
        let monitor = pool.beside(|pool| {
            pool.idle.mark_blocked(1, &NoPreempt);
            pool.add_work();
        });
        if !pool.idle.readmit(1, &NoPreempt) {
            pool.rest(1, false);
        }
        monitor.join().unwrap();
        let awake = (0..2).filter(|&worker| pool.idle.status(worker) == Status::Awake).count();
        assert_eq!((awake, pool.idle.awake()), (1, 1));
    });
}

#[test]
fn when_all_workers_sleep_one_of_them_watches_the_timer() {
    check(4, || {
        let pool = Pool::new(2);
        pool.idle.stop_searching();
        assert!(pool.idle.wake_up(0, &NoPreempt));
        let other = pool.beside(|pool| pool.rest(0, true));
        pool.timer.store(5, Relaxed);
        pool.rest(1, false);
        other.join().unwrap();
        assert_eq!((pool.idle.awake(), pool.idle.alarm()), (0, 5));
    });
}
