//! The order in which the sleeping locks serve their waiters.
//!
//! The spinning locks that claim an order are held to it beside their source, where a test can see
//! that a waiter has arrived.

use fescue::sync::locks::*;
use fescue::sync::monitor::{Discipline, Monitor};
use fescue::thread::{self, Priority, Priority::*};

use crate::every_lock::{Handles, WaitLimit::*, mutex, shared};
use crate::support::{BRIEF, cooperatively, run_until_blocked};

const ARRIVALS: [Priority; 3] = [Low, High, Low];

/// Queues a waiter of each priority behind a holder. Returns the order of service, as digits that
/// count arrivals from 1, and whether the holder could get straight back in.
fn serve(mut handles: Handles, arrivals: [Priority; 3]) -> (u64, bool) {
    thread::current().set_priority(*arrivals.iter().min().unwrap());
    let (holder, waiters) = handles.split_first_mut().unwrap();
    let (mut order, mut overtook) = (0, false);
    thread::scope(|s| {
        let mut waiters = waiters.iter_mut().zip(arrivals).zip(1..);
        holder.hold(Block, &mut |_| {
            for ((waiter, priority), digit) in &mut waiters {
                run_until_blocked(s, priority, move || {
                    waiter.hold(Block, &mut |order| *order = *order * 10 + digit);
                });
            }
        });
        holder.hold(Try, &mut |order| overtook = *order == 0);
    });
    holder.hold(Block, &mut |number| order = *number);
    (order, overtook)
}

fn monitor(discipline: Discipline) -> Handles {
    shared(Monitor::new(discipline, 0))
}

#[test]
fn strict_locks_serve_in_order_of_arrival_whatever_the_priority() {
    cooperatively(|| {
        assert_eq!(serve(mutex::<QueueLock>(), ARRIVALS).0, 123);
        assert_eq!(serve(monitor(Discipline::FifoMesa), ARRIVALS).0, 123);
    });
}

#[test]
fn other_sleeping_locks_serve_the_most_urgent_first() {
    cooperatively(|| {
        assert_eq!(serve(mutex::<FutexLock>(), ARRIVALS).0, 213);
        assert_eq!(serve(mutex::<DecrementLock>(), ARRIVALS).0, 213);
        assert_eq!(serve(mutex::<TwoPhaseLock>(), ARRIVALS).0, 213);
        assert_eq!(serve(mutex::<UniprocessorLock>(), ARRIVALS).0, 213);
        assert_eq!(serve(monitor(Discipline::Mesa), ARRIVALS).0, 213);
        assert_eq!(serve(monitor(Discipline::Hoare), ARRIVALS).0, 213);
    });
}

#[test]
fn locks_that_hand_off_let_no_newcomer_overtake() {
    cooperatively(|| {
        assert_eq!(serve(mutex::<QueueLock>(), [Normal; 3]), (123, false));
        assert_eq!(serve(mutex::<UniprocessorLock>(), [Normal; 3]), (123, false));
        assert_eq!(serve(monitor(Discipline::FifoMesa), [Normal; 3]), (123, false));
        assert_eq!(serve(monitor(Discipline::Hoare), [Normal; 3]), (123, false));
    });
}

#[test]
fn a_mesa_monitor_lets_a_running_thread_overtake() {
    cooperatively(|| assert_eq!(serve(monitor(Discipline::Mesa), [Normal; 3]), (123, true)));
}

#[test]
fn a_waiter_that_times_out_leaves_the_rest_in_order() {
    cooperatively(|| {
        let served = &Mutex::<QueueLock, _>::new(Vec::new());
        let gave_up = &BinarySemaphore::new(false);
        thread::scope(|s| {
            let _held = served.lock();
            run_until_blocked(s, Normal, || served.lock().push("first"));
            run_until_blocked(s, Normal, || {
                assert!(served.try_lock_until(std::time::Instant::now() + BRIEF).is_none());
                gave_up.post();
            });
            run_until_blocked(s, Normal, || served.lock().push("third"));
            gave_up.wait();
        });
        assert_eq!(*served.lock(), ["first", "third"]);
    });
}
