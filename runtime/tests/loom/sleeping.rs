//! Workers that fall asleep, on their events or in the poller, and those who wake them.

use std::rc::Rc;

use crate::idle::{Idle, Status, Wake};
use crate::poller_owner::PollerOwner;
use crate::shared_wheel::SharedWheel;
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, PreemptionOff};
use crate::{NEVER, Stack, check, spawn};

/// Two workers and a global queue that holds one thread at most.
struct Pool {
    idle: Idle,
    work: AtomicBool,
    timer: AtomicU64,
}

impl Pool {
    /// Worker 0 is asleep, and worker 1 is searching.
    fn new(target: usize) -> Rc<Pool> {
        let idle = Idle::new(target);
        idle.reserve(1);
        assert_eq!([(); 2].map(|()| idle.claim_index(&PreemptionOff)), [0, 1]);
        idle.fall_asleep(1, false, || NEVER, &PreemptionOff);
        assert_eq!(idle.choose_worker(&PreemptionOff), Wake::Worker(1));
        idle.fall_asleep(0, false, || NEVER, &PreemptionOff);
        Rc::new(Pool { idle, work: AtomicBool::new(false), timer: AtomicU64::new(NEVER) })
    }

    fn add_work(&self) {
        self.work.store(true, Relaxed);
        self.idle.choose_worker(&PreemptionOff);
    }

    fn wake_if_work(&self) {
        if self.work.load(Relaxed) {
            self.idle.choose_worker(&PreemptionOff);
        }
    }

    fn sleep(&self, worker: usize, searching: bool) {
        self.idle.fall_asleep(worker, searching, || self.timer.load(Relaxed), &PreemptionOff);
        self.wake_if_work();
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
            let submitter = spawn(&pool, Pool::add_work);
            pool.sleep(1, searching);
            submitter.join().unwrap();
            assert_eq!(pool.idle.awake(), 1);
        });
    }
}

#[test]
fn work_left_to_a_searcher_that_takes_something_else_wakes_another_worker() {
    check(4, || {
        let pool = Pool::new(2);
        let submitter = spawn(&pool, Pool::add_work);
        assert!(pool.idle.stop_searching() || pool.idle.status(0) == Status::Awake);
        pool.wake_if_work();
        submitter.join().unwrap();
        assert_eq!(pool.idle.status(0), Status::Awake);
    });
}

#[test]
fn a_blocked_worker_and_its_spare_never_both_count() {
    check(4, || {
        let pool = Pool::new(1);
        pool.idle.stop_searching();
        let monitor = spawn(&pool, |pool| {
            pool.idle.mark_blocked(1, &PreemptionOff);
            pool.add_work();
        });
        if !pool.idle.unblock(1, 0, &PreemptionOff) {
            pool.sleep(1, false);
        }
        monitor.join().unwrap();
        let awake = (0..2).filter(|&worker| pool.idle.status(worker) == Status::Awake).count();
        assert_eq!((awake, pool.idle.awake()), (1, 1));
    });
}

#[test]
fn work_added_while_the_last_worker_hands_itself_off_wakes_a_spare() {
    check(4, || {
        let pool = Pool::new(1);
        pool.idle.stop_searching();
        let submitter = spawn(&pool, Pool::add_work);
        pool.idle.mark_blocked(1, &PreemptionOff);
        pool.wake_if_work();
        submitter.join().unwrap();
        assert_eq!(pool.idle.status(0), Status::Awake);
    });
}

#[test]
fn when_all_workers_sleep_one_of_them_owns_the_timer() {
    check(4, || {
        let pool = Pool::new(2);
        pool.idle.stop_searching();
        assert!(pool.idle.wake_up(0, &PreemptionOff));
        let other = spawn(&pool, |pool| pool.sleep(0, true));
        pool.timer.store(5, Relaxed);
        pool.sleep(1, false);
        other.join().unwrap();
        assert_eq!((pool.idle.awake(), pool.idle.timer_deadline()), (0, 5));
    });
}

#[test]
fn a_timer_that_is_left_to_a_sleeper_as_it_wakes_is_seen_by_it() {
    check(4, || {
        let pool = Pool::new(2);
        assert!(pool.idle.wake_up(0, &PreemptionOff));
        assert_eq!(pool.idle.fall_asleep(0, true, || 5, &PreemptionOff), 5);
        let shared = Rc::new((pool, SharedWheel::new(())));
        let sleeper = spawn(&shared, |(pool, wheel)| {
            assert!(pool.idle.wake_up(0, &PreemptionOff));
            wheel.catch_up(&PreemptionOff);
            pool.idle.stop_searching();
            wheel.earliest()
        });
        shared.1.change(&PreemptionOff, |()| 7);
        let tells_monitor = 7 < shared.0.idle.timer_deadline();
        assert!(sleeper.join().unwrap() == 7 || tells_monitor);
    });
}

/// The sleep in epoll ends only by the interruption, so loom reports a missed one as a deadlock.
#[test]
fn a_worker_that_is_woken_as_it_enters_the_poller_does_not_stay_there() {
    check(4, || {
        let pool = Pool::new(1);
        pool.sleep(1, true);
        let shared = Rc::new((pool, PollerOwner::new()));
        let worker = spawn(&shared, |(pool, owner)| {
            owner.sleep_as(1, || pool.idle.status(1) == Status::Asleep, loom::thread::park);
        });
        assert_eq!(shared.0.idle.choose_worker(&PreemptionOff), Wake::Worker(1));
        if PollerOwner::must_interrupt(1, || Some(&shared.1)) {
            worker.thread().unpark();
        }
        worker.join().unwrap();
    });
}

#[test]
fn the_poller_passes_from_one_worker_to_the_next_and_never_has_two() {
    check(4, || {
        let shared = Rc::new((PollerOwner::new(), Stack::default()));
        let sleep = |worker| {
            move |(owner, epoll): &(PollerOwner, Stack)| {
                owner.sleep_as(worker, || true, || epoll.touch())
            }
        };
        let other = spawn(&shared, sleep(0));
        let sleeps = [sleep(1)(&shared), other.join().unwrap()];
        assert!(sleeps.iter().flatten().count() >= 1 && !shared.0.is_taken());
    });
}

#[test]
fn a_thread_that_begins_to_wait_as_the_owner_leaves_the_poller_is_watched() {
    check(4, || {
        let shared = Rc::new((PollerOwner::new(), AtomicBool::new(false)));
        let is_needed =
            |(owner, waits): &(PollerOwner, AtomicBool)| owner.is_needed(|| waits.load(Relaxed));
        let other = shared.0.sleep_as(
            0,
            || true,
            || {
                spawn(&shared, move |shared| {
                    shared.1.store(true, Relaxed);
                    is_needed(shared)
                })
            },
        );
        let returns = is_needed(&shared);
        assert!(other.unwrap().join().unwrap() || returns);
    });
}
