//! The explorer checks the classic locks, the monitors and the collections.

use std::time::Duration;

use fescue::explore::FailureKind;
use fescue::sync::collections::*;
use fescue::sync::locks::lock_api::{RawMutexTimed, RawRwLockTimed};
use fescue::sync::locks::*;
use fescue::sync::monitor::{Condition, Discipline, Monitor};

use crate::primitives::{BRIEF, Room};
use crate::{exploring, fails, passes_up_to, together};

/// Runs the body under a lock, unless it is given a timeout and that runs out.
type Hold<'a> = &'a (dyn Fn(Option<Duration>, &dyn Fn()) + Sync);
type Test<'a> = &'a dyn Fn(Hold);

/// Two threads under three preemptions, also with one in a hurry, and then three under two.
fn excludes(with_lock: fn(Test)) {
    exploring(|| {
        for (threads, preemptions, timeout) in [(2, 3, None), (2, 3, Some(BRIEF)), (3, 2, None)] {
            passes_up_to(preemptions, move || {
                with_lock(&|hold| {
                    let room = Room::default();
                    let visit = |timeout| hold(timeout, &|| room.visit(1));
                    let parts: [&(dyn Fn() + Sync); 3] =
                        [&|| visit(None), &|| visit(timeout), &|| visit(None)];
                    together(&parts[..threads]);
                    visit(None);
                });
            });
        }
    });
}

macro_rules! guarded {
    ($test:ident, $lock:expr, $blocking:ident, $timed:ident) => {{
        let lock = $lock;
        $test(&|timeout, body| {
            let held = timeout.map_or_else(|| Some(lock.$blocking()), |t| lock.$timed(t));
            held.into_iter().for_each(|_held| body());
        })
    }};
}

macro_rules! counting {
    ($test:ident, $semaphore:expr) => {{
        let semaphore = $semaphore;
        $test(&|timeout, body| {
            if timeout.map_or_else(|| (semaphore.wait(), true).1, |t| semaphore.wait_timeout(t)) {
                body();
                semaphore.post();
            }
        })
    }};
}

fn mutex<R: RawMutexTimed<Duration = Duration> + Sync>(test: Test) {
    guarded!(test, Mutex::<R, ()>::new(()), lock, try_lock_for);
}

fn contenders(all: Vec<Contender<()>>, test: Test) {
    // A third thread waits for a handle.
    let (count, idle) = (fescue::sync::Semaphore::new(all.len()), std::sync::Mutex::new(all));
    test(&|timeout, body| {
        let _permit = count.acquire();
        let mut own = idle.lock().unwrap().pop().unwrap();
        own.try_lock_for(timeout.unwrap_or(Duration::MAX)).into_iter().for_each(|_held| body());
        idle.lock().unwrap().push(own);
    });
}

macro_rules! suite {
    ($($lock:ident: $with_lock:expr;)*) => {
        mod excludes_and_never_hangs {
            use super::*;
            $(#[test] fn $lock() { excludes($with_lock) })*
        }
    };
}

suite! {
    test_and_set: mutex::<TestAndSetLock>;
    backoff: mutex::<BackoffLock>;
    compare_and_swap: mutex::<CompareAndSwapLock>;
    load_linked: mutex::<LoadLinkedLock>;
    ticket: mutex::<TicketLock>;
    yielding: mutex::<YieldLock>;
    queue: mutex::<QueueLock>;
    futex: mutex::<FutexLock>;
    decrement: mutex::<DecrementLock>;
    two_phase: mutex::<TwoPhaseLock>;
    uniprocessor: mutex::<UniprocessorLock>;
    petersons: |test| contenders(peterson(()).into(), test);
    bounded_test_and_set: |test| contenders(bounded_waiting(3, ()), test);
    binary_semaphore: |test| counting!(test, BinarySemaphore::new(true));
    semaphore_from_binary: |test| counting!(test, SemaphoreFromBinary::new(1));
    semaphore_from_condvar: |test| counting!(test, SemaphoreFromCondvar::new(1));
    mesa_monitor: |test| guarded!(test, Monitor::new(Discipline::Mesa, ()), enter, enter_timeout);
    fifo_monitor: |test| guarded!(test, Monitor::new(Discipline::FifoMesa, ()), enter, enter_timeout);
    hoare_monitor: |test| guarded!(test, Monitor::new(Discipline::Hoare, ()), enter, enter_timeout);
}

fn keeps_writers_alone<R: RawRwLockTimed + Sync>() {
    let (lock, room) = (RwLock::<R, ()>::new(()), Room::default());
    let (read, write) = (|| (lock.read(), room.visit(2)).1, || (lock.write(), room.visit(1)).1);
    together(&[&read, &write, &read]);
}

#[test]
fn the_constructed_rwlocks_keep_a_writer_alone() {
    exploring(|| {
        passes_up_to(2, keeps_writers_alone::<RwLockFromSemaphores>);
        passes_up_to(2, keeps_writers_alone::<RwLockFromMonitor>);
    });
}

#[test]
fn the_condvar_from_semaphores_loses_no_notification() {
    exploring(|| {
        passes_up_to(2, || {
            let (flag, raised) = (Mutex::<FutexLock, _>::new(false), CondvarFromSemaphores::new());
            let wait = || {
                let mut flag = flag.lock();
                if !*flag {
                    raised.wait(&mut flag);
                }
                assert!(*flag);
            };
            let raise = || {
                *flag.lock() = true;
                raised.notify_one();
            };
            together(&[&wait, &raise]);
        });
    });
}

/// Two consumers take what a producer makes, each testing its condition at most `tests` times.
fn monitor_buffer(discipline: Discipline, tests: usize) {
    const NOT_EMPTY: Condition = Condition::named("not empty");
    let items = Monitor::new(discipline, 0);
    let produce = || {
        for _ in 0..2 {
            let mut items = items.enter();
            *items += 1;
            items.signal(NOT_EMPTY);
        }
    };
    let consume = || {
        let mut items = items.enter();
        for _ in 0..tests {
            if *items == 0 {
                items.wait(NOT_EMPTY);
            }
        }
        assert!(*items > 0, "took from an empty buffer");
        *items -= 1;
    };
    together(&[&consume, &produce, &consume]);
}

#[test]
fn if_is_enough_under_hoare_and_mesa_needs_while() {
    exploring(|| {
        passes_up_to(2, || monitor_buffer(Discipline::Hoare, 1));
        passes_up_to(2, || monitor_buffer(Discipline::FifoMesa, 9));
        passes_up_to(2, || monitor_buffer(Discipline::Mesa, 9));
        let failure = fails(FailureKind::Panic, || monitor_buffer(Discipline::Mesa, 1));
        assert!(failure.story().contains("signals 'not empty'"));
    });
}

#[test]
fn the_counters_lose_nothing() {
    exploring(|| {
        passes_up_to(2, || {
            let counter = LockedCounter::new();
            together(&[&|| counter.add(1), &|| counter.add(2)]);
            assert_eq!(counter.get(), 3);
        });
        passes_up_to(2, || {
            let counter = SloppyCounter::new(2);
            let add_and_read = || (counter.add(1), assert!(matches!(counter.exact(), 1 | 3))).1;
            together(&[&add_and_read, &|| counter.add(2)]);
            assert_eq!(counter.exact(), 3);
        });
    });
}

#[test]
fn the_queues_keep_their_order() {
    exploring(|| {
        passes_up_to(2, || {
            let queue = TwoLockQueue::new();
            let pop_twice = || {
                let popped = Vec::from_iter([queue.pop(), queue.pop()].into_iter().flatten());
                assert!([1, 2].starts_with(&popped));
            };
            together(&[&|| (1..=2).for_each(|value| queue.push(value)), &pop_twice]);
        });
        passes_up_to(2, || {
            let buffer = BoundedBuffer::new(1);
            let get_all = || assert_eq!([(); 3].map(|()| buffer.get()), [1, 2, 3]);
            together(&[&|| (1..=3).for_each(|value| buffer.put(value)), &get_all]);
        });
    });
}

#[test]
fn neighbours_can_leave_a_list_at_once() {
    macro_rules! check {
        ($list:ident) => {
            passes_up_to(2, || {
                let list = $list::new();
                (1..=3).for_each(|value| list.push_front(value));
                let remove = |value| assert_eq!(list.remove(&value), Some(value));
                together(&[&|| (remove(3), list.push_front(4)).1, &|| remove(2)]);
                let mut left = Vec::new();
                list.for_each(|value| left.push(*value));
                assert_eq!(left, [4, 1]);
            })
        };
    }
    exploring(|| _ = (check!(LockedList), check!(HandOverHandList)));
}

#[test]
fn a_hash_table_keeps_its_keys_while_it_grows() {
    exploring(|| {
        passes_up_to(1, || {
            let table = HashTable::new();
            (0..32).for_each(|key| _ = table.insert(key, key));
            let look = || (0..4).for_each(|key| assert_eq!(table.remove(&key), Some(key)));
            together(&[&|| _ = table.insert(32, 32), &look]);
            assert_eq!((table.len(), table.get(&32)), (29, Some(32)));
        });
    });
}

#[test]
fn keys_fall_into_the_same_buckets_in_every_schedule() {
    let order = || {
        let (table, mut order) = (HashTable::new(), Vec::new());
        (0..32).for_each(|key| _ = table.insert(key, ()));
        table.for_each(|key, ()| order.push(*key));
        order
    };
    exploring(|| _ = passes_up_to(0, move || assert_eq!(order(), order())));
}
