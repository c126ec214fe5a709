use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fescue::sync::{Condvar, Mutex};
use fescue::thread::{self, Priority};
use testkit::on_each_runtime;

use crate::support::*;

#[test]
fn a_bounded_buffer_passes_on_every_item() {
    on_each_runtime(|| {
        let (buffer, filled, emptied) =
            (Mutex::new(VecDeque::new()), Condvar::new(), Condvar::new());
        let put = |item: u64| {
            emptied.wait_while(buffer.lock().unwrap(), |b| b.len() == 2).unwrap().push_back(item);
            filled.notify_one();
        };
        let get = || {
            let mut buffer = filled.wait_while(buffer.lock().unwrap(), |b| b.is_empty()).unwrap();
            emptied.notify_one();
            buffer.pop_front().unwrap()
        };
        let total: u64 = thread::scope(|s| {
            (0..4).for_each(|_| drop(s.spawn(|| (1..=2000).for_each(put))));
            let consumers = [(); 4].map(|()| s.spawn(|| (0..2000).map(|_| get()).sum::<u64>()));
            consumers.into_iter().map(|consumer| consumer.join().unwrap()).sum()
        });
        assert_eq!(total, 4 * 2001 * 1000);
    });
}

#[test]
fn notify_all_wakes_every_waiter() {
    on_each_runtime(|| {
        let (waiting, go) = (Mutex::new(Some(0)), Condvar::new());
        thread::scope(|s| {
            for _ in 0..50 {
                s.spawn(|| {
                    let mut guard = waiting.lock().unwrap();
                    *guard = guard.map(|count| count + 1);
                    assert_eq!(*go.wait_while(guard, |w| w.is_some()).unwrap(), None);
                });
            }
            until(|| waiting.lock().unwrap().take_if(|count| *count == 50).is_some());
            go.notify_all();
        });
    });
}

#[test]
fn notify_one_wakes_one_waiter_and_the_most_urgent() {
    cooperatively(|| {
        let (order, go) = (Mutex::new(Vec::new()), Condvar::new());
        thread::scope(|s| {
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let (order, go) = (&order, &go);
                start(s, priority, move || go.wait(order.lock().unwrap()).unwrap().push(id));
            }
            for woken in 1..=ARRIVALS.len() {
                go.notify_one();
                until(|| order.lock().unwrap().len() >= woken);
                assert_eq!(*order.lock().unwrap(), BY_URGENCY[..woken]);
            }
        });
    });
}

#[test]
fn a_notification_with_no_waiter_is_not_kept() {
    on_each_runtime(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        condvar.notify_one();
        condvar.notify_all();
        for timeout in [Duration::ZERO, BRIEF] {
            let began = Instant::now();
            let (_guard, result) = condvar.wait_timeout(mutex.lock().unwrap(), timeout).unwrap();
            assert!(result.timed_out() && began.elapsed() >= timeout);
            assert!(mutex.try_lock().is_err());
        }
        #[allow(deprecated)]
        let (_guard, notified) = condvar.wait_timeout_ms(mutex.lock().unwrap(), 1).unwrap();
        assert!(!notified);
    });
}

#[test]
fn notifications_do_not_put_off_the_end_of_a_timed_wait() {
    on_each_runtime(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        thread::scope(|s| {
            let waiter = s.spawn(|| {
                let guard = mutex.lock().unwrap();
                condvar.wait_timeout_while(guard, BRIEF, |()| true).unwrap().1
            });
            while !waiter.is_finished() {
                condvar.notify_all();
                thread::yield_now();
            }
            assert!(waiter.join().unwrap().timed_out());
        });
    });
}

#[test]
fn a_condition_that_is_met_is_not_a_time_out() {
    cooperatively(|| {
        let (ready, condvar) = (Mutex::new(false), Condvar::new());
        for timeout in [BRIEF, Duration::MAX] {
            thread::scope(|s| {
                let waiter = start(s, Priority::Normal, || {
                    let mut guard = ready.lock().unwrap();
                    *guard = false;
                    s.spawn(|| *ready.lock().unwrap() = true);
                    thread::yield_now();
                    condvar.wait_timeout_while(guard, timeout, |ready| !*ready).unwrap().1
                });
                until(|| *ready.lock().unwrap());
                if timeout == Duration::MAX {
                    condvar.notify_one();
                }
                assert!(!waiter.join().unwrap().timed_out());
            });
        }
    });
}

#[test]
fn a_waiter_learns_that_the_mutex_was_poisoned_meanwhile() {
    on_each_runtime(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        thread::scope(|s| {
            let guard = mutex.lock().unwrap();
            s.spawn(|| {
                panic_holding(mutex.lock());
                condvar.notify_one();
            });
            let guard = condvar.wait_while(guard, |()| true).unwrap_err().into_inner();
            assert!(condvar.wait_timeout(guard, Duration::ZERO).is_err());
        });
    });
}
