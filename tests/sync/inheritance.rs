use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::sync::{Mutex, PriorityMutex, Semaphore, TryLockError};
use fescue::thread::{self, Builder, Priority};
use fescue_runtime::internal::{current_priority, effective_priority};

use crate::support::{ARRIVALS, BRIEF, BY_URGENCY, Events, panic_holding, start};

/// All priority mutexes share one internal lock. A thread that parked on it because of another
/// test would look as if it had reached the wait that its test expects, so these tests run one at a time.
fn serialize() -> std::sync::MutexGuard<'static, ()> {
    static SERIAL: std::sync::Mutex<()> = std::sync::Mutex::new(());
    SERIAL.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

fn cooperatively(test: impl FnOnce() + Send) {
    let _serial = serialize();
    crate::support::cooperatively(test);
}

fn on_each_runtime(test: impl Fn() + Sync) {
    let _serial = serialize();
    testkit::on_each_runtime(test);
}

/// A lowly thread holds a lock that an urgent one wants, when a middling one becomes ready.
fn three_priorities<G>(lock: impl Fn() -> G + Sync) -> Vec<&'static str> {
    let (events, low_may_go_on, middle_may_start) =
        (Events::new(), Semaphore::new(0), Semaphore::new(0));
    thread::current().set_priority(Priority::Highest);
    thread::scope(|s| {
        start(s, Priority::Low, || {
            let _guard = lock();
            low_may_go_on.wait();
            events.record("low leaves");
        });
        start(s, Priority::Normal, || {
            middle_may_start.wait();
            events.record("middle works");
        });
        start(s, Priority::High, || {
            let _guard = lock();
            events.record("high enters");
        });
        low_may_go_on.post();
        middle_may_start.post();
    });
    events.so_far()
}

#[test]
fn without_inheritance_a_middling_thread_delays_an_urgent_one() {
    cooperatively(|| {
        let mutex = Mutex::new(());
        let events = three_priorities(|| mutex.lock());
        assert_eq!(events, ["middle works", "low leaves", "high enters"]);
    });
}

#[test]
fn with_inheritance_the_urgent_thread_goes_before_the_middling_one() {
    cooperatively(|| {
        let mutex = PriorityMutex::new(());
        let events = three_priorities(|| mutex.lock());
        assert_eq!(events, ["low leaves", "high enters", "middle works"]);
    });
}

#[test]
fn priority_is_lent_along_a_chain_and_moves_its_links_up_their_queues() {
    cooperatively(|| {
        let (outer, inner) = (PriorityMutex::new(()), PriorityMutex::new(Vec::new()));
        thread::scope(|s| {
            let guard = inner.lock().unwrap();
            start(s, Priority::High, || inner.lock().unwrap().push("bystander"));
            let link = start(s, Priority::Low, || {
                let outer = outer.lock().unwrap();
                inner.lock().unwrap().push("link");
                assert_eq!(current_priority(), Priority::Highest);
                drop(outer);
                assert_eq!(current_priority(), Priority::Low);
            });
            assert_eq!(current_priority(), Priority::High);
            start(s, Priority::Highest, || drop(outer.lock()));
            assert_eq!(effective_priority(link.thread()), Priority::Highest);
            assert_eq!(current_priority(), Priority::Highest);
            drop(guard);
            assert_eq!(current_priority(), Priority::Normal);
        });
        assert_eq!(inner.into_inner().unwrap(), ["link", "bystander"]);
    });
}

#[test]
fn releasing_one_lock_keeps_what_another_has_lent() {
    cooperatively(|| {
        let (first, second) = (PriorityMutex::new(()), PriorityMutex::new(()));
        thread::scope(|s| {
            let guards = (first.lock().unwrap(), second.lock().unwrap());
            start(s, Priority::High, || drop(second.lock()));
            start(s, Priority::Highest, || drop(first.lock()));
            drop(guards.0);
            assert_eq!(current_priority(), Priority::High);
            drop(guards.1);
            assert_eq!(current_priority(), Priority::Normal);
        });
    });
}

#[test]
fn a_waiter_that_times_out_takes_its_priority_back() {
    cooperatively(|| {
        let mutex = PriorityMutex::new(());
        thread::scope(|s| {
            let _guard = mutex.lock().unwrap();
            start(s, Priority::High, || drop(mutex.lock()));
            let impatient = start(s, Priority::Highest, || mutex.lock_timeout(BRIEF).is_err());
            assert!(impatient.join().unwrap());
            assert_eq!(current_priority(), Priority::High);
        });
    });
}

#[test]
fn the_lock_goes_to_the_most_urgent_waiter_and_then_the_first() {
    cooperatively(|| {
        let order = PriorityMutex::new(Vec::new());
        thread::scope(|s| {
            let _guard = order.lock().unwrap();
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let order = &order;
                start(s, priority, move || order.lock().unwrap().push(id));
            }
        });
        assert_eq!(order.into_inner().unwrap(), BY_URGENCY);
    });
}

#[test]
fn crossed_locks_and_time_outs_exclude_and_leave_nothing_lent() {
    on_each_runtime(|| {
        let locks = [(); 2].map(|()| PriorityMutex::new(()));
        let inside = AtomicBool::new(false);
        thread::scope(|s| {
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let (locks, inside) = (&locks, &inside);
                let body = move || {
                    for _ in 0..100 {
                        // Opposite orders make cycles, which the time-out breaks.
                        let _first = locks[id % 2].lock().unwrap();
                        let second = locks[1 - id % 2].lock_timeout(Duration::from_micros(100));
                        if second.is_ok() {
                            assert!(!inside.swap(true, SeqCst));
                            thread::sleep(Duration::from_micros(10));
                            inside.store(false, SeqCst);
                        }
                    }
                    assert_eq!(current_priority(), priority);
                };
                Builder::new().priority(priority).spawn_scoped(s, body).unwrap();
            }
        });
        assert!(locks.iter().all(|lock| lock.try_lock().is_ok()));
    });
}

#[test]
fn a_panic_poisons_the_lock_and_still_hands_it_over() {
    on_each_runtime(|| {
        let mutex = PriorityMutex::new(());
        thread::scope(|s| {
            let guard = mutex.lock().unwrap();
            let waiter = s.spawn(|| mutex.lock().is_err());
            thread::yield_now();
            panic_holding(guard);
            assert!(waiter.join().unwrap());
        });
        mutex.clear_poison();
        assert!(mutex.into_inner().is_ok());
    });
}

#[test]
fn a_forgotten_guard_leaves_the_lock_held_even_once_it_has_moved() {
    on_each_runtime(|| {
        let mutex = PriorityMutex::new(());
        thread::scope(|s| s.spawn(|| mem::forget(mutex.lock())).join().unwrap());
        assert!(matches!(mutex.lock_timeout(BRIEF), Err(TryLockError::WouldBlock)));
        let moved = Box::new(mutex);
        assert!(matches!(moved.lock_timeout(BRIEF), Err(TryLockError::WouldBlock)));
    });
}
