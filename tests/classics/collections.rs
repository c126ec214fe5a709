//! The collections under many threads, and under misuse.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fescue::sync::collections::*;
use fescue::sync::locks::{FutexLock, QueueLock};
use fescue::thread;
use testkit::{on_each_runtime, watchdog};

use crate::support::{BRIEF, assert_panics, panic_quietly, together, yield_until};

#[test]
fn counters_lose_nothing_and_the_sloppy_one_lags_within_its_bound() {
    on_each_runtime(|| {
        let (locked, sloppy, done) =
            (LockedCounter::new(), SloppyCounter::new(10), AtomicU64::new(0));
        together(8, |_| {
            for _ in 0..2001 {
                locked.add(1);
                sloppy.add(1);
                let added = done.fetch_add(1, SeqCst) + 1;
                assert!(sloppy.approximate() + sloppy.max_lag() >= added);
            }
        });
        assert_eq!((locked.get(), sloppy.exact()), (16_008, 16_008));
    });
}

#[test]
fn a_sloppy_counter_works_with_fewer_cells_than_workers() {
    on_each_runtime(|| {
        let counter = SloppyCounter::<QueueLock>::with_lock(1, 7);
        together(8, |_| (0..500).for_each(|_| counter.add(1)));
        assert_eq!((counter.exact(), counter.approximate(), counter.max_lag()), (4000, 3997, 6));
    });
}

#[test]
fn counter_overflow_is_reported_and_changes_nothing() {
    watchdog(|| {
        let locked = LockedCounter::new();
        locked.add(u64::MAX);
        assert_panics("counter overflow", || locked.add(1));
        assert_eq!(locked.get(), u64::MAX);

        let sloppy = SloppyCounter::<FutexLock>::with_lock(2, 10);
        sloppy.add(u64::MAX - 18);
        sloppy.add(9);
        assert_panics("counter overflow", || sloppy.add(1));
        assert_panics("counter overflow", || sloppy.add(u64::MAX));
        assert_eq!(sloppy.exact(), u64::MAX - 9);
    });
}

#[test]
fn sizes_that_can_never_work_are_refused() {
    watchdog(|| {
        assert_panics("capacity 0", || BoundedBuffer::<u8>::new(0));
        assert_panics("above 0", || SloppyCounter::new(0));
        assert_panics("above 0", || SloppyCounter::<FutexLock>::with_lock(0, 1));
        assert_panics("lower the threshold", || SloppyCounter::<FutexLock>::with_lock(2, u64::MAX));
    });
}

macro_rules! list {
    ($name:ident, $list:ident) => {
        mod $name {
            use super::*;

            #[test]
            fn keeps_each_threads_values_while_others_unlink_theirs() {
                on_each_runtime(|| {
                    let list = $list::new();
                    together(4, |i| {
                        let mine = (0..60).map(|n| n * 4 + i);
                        mine.clone().for_each(|value| list.push_front(value));
                        for value in mine.filter(|value| value % 3 != 0) {
                            assert_eq!(list.remove(&value), Some(value));
                            assert!(!list.contains(&value));
                        }
                    });
                    let mut left = Vec::new();
                    list.for_each(|&value| left.push(value));
                    left.sort();
                    assert!(left.into_iter().eq((0..240).step_by(3)));
                });
            }

            #[test]
            fn stays_usable_after_a_visitor_panics() {
                watchdog(|| {
                    let list = $list::new();
                    list.push_front(1);
                    assert_panics("on purpose", || list.for_each(|_| panic_quietly()));
                    assert_eq!(list.remove(&1), Some(1));
                });
            }

            #[test]
            fn drops_every_value_of_a_long_list_without_recursing() {
                watchdog(|| {
                    let (list, value) = ($list::new(), Arc::new(()));
                    (0..100_000).for_each(|_| list.push_front(value.clone()));
                    drop(list);
                    assert_eq!(Arc::strong_count(&value), 1);
                });
            }
        }
    };
}

list!(locked_list, LockedList);
list!(hand_over_hand_list, HandOverHandList);

#[test]
fn the_front_of_a_hand_over_hand_list_is_free_while_a_walker_is_further_on() {
    on_each_runtime(|| {
        let list = HandOverHandList::new();
        (1..=3).for_each(|value| list.push_front(value));
        list.for_each(|&value| {
            if value == 1 {
                together(1, |_| assert_eq!(list.remove(&3), Some(3)));
            }
        });
    });
}

/// Three producers and three consumers. Each item arrives once, and in its producer's order.
fn delivers_once_in_order(
    put: impl Fn((usize, u64)) + Sync,
    get: impl Fn() -> (usize, u64) + Sync,
) {
    let seen: [[AtomicU64; 500]; 3] = [const { [const { AtomicU64::new(0) }; 500] }; 3];
    together(6, |i| {
        let mut least = [0; 3];
        for n in 0..500 {
            if i % 2 == 0 {
                put((i / 2, n));
            } else {
                let (producer, n) = get();
                assert!(n >= least[producer]);
                least[producer] = n + 1;
                seen[producer][n as usize].fetch_add(1, SeqCst);
            }
        }
    });
    assert!(seen.iter().flatten().all(|times| times.load(SeqCst) == 1));
}

fn poll<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut result = None;
    yield_until(|| {
        result = attempt();
        result.is_some()
    });
    result.unwrap()
}

#[test]
fn the_two_lock_queue_delivers_each_item_once_and_in_order() {
    on_each_runtime(|| {
        let queue = TwoLockQueue::new();
        delivers_once_in_order(|item| queue.push(item), || poll(|| queue.pop()));
    });
}

#[test]
fn the_two_lock_queue_drops_what_is_left_in_it_once() {
    watchdog(|| {
        let (queue, value) = (TwoLockQueue::new(), Arc::new(()));
        (0..3).for_each(|_| queue.push(value.clone()));
        let taken = queue.pop();
        drop(queue);
        assert_eq!(Arc::strong_count(&taken.unwrap()), 2);
    });
}

#[test]
fn the_bounded_buffer_delivers_each_item_once_and_in_order() {
    on_each_runtime(|| {
        for buffer in [1, 16].map(BoundedBuffer::new) {
            delivers_once_in_order(|item| buffer.put(item), || buffer.get());
        }
        let buffer = BoundedBuffer::new(1);
        delivers_once_in_order(
            |item| poll(|| buffer.put_timeout(item, BRIEF / 50).ok()),
            || poll(|| buffer.get_timeout(BRIEF / 50)),
        );
    });
}

#[test]
fn a_put_that_times_out_hands_its_item_back() {
    on_each_runtime(|| {
        let buffer = BoundedBuffer::new(1);
        assert_eq!(buffer.put_timeout('a', Duration::ZERO), Ok(()));
        assert_eq!(buffer.put_timeout('b', BRIEF), Err('b'));
        assert_eq!(buffer.get_timeout(Duration::MAX), Some('a'));
        assert_eq!(buffer.get_timeout(BRIEF), None);
    });
}

#[test]
fn the_hash_table_finds_every_key_while_it_grows() {
    on_each_runtime(|| {
        let table = HashTable::new();
        together(6, |i| {
            for n in 0..1000 {
                assert_eq!(table.insert((i, n), n), None);
                assert_eq!(table.get(&(i, n / 2)), Some(n / 2));
                table.upsert((9, n % 50), || 0, |count| *count += 1);
            }
        });
        assert_eq!(table.len(), 6050);
        assert!(table.buckets() >= 2048);
        assert!((0..50).all(|n| table.remove(&(9, n)) == Some(120)));
    });
}

#[test]
fn a_held_bucket_does_not_hold_up_the_rest_of_the_hash_table() {
    on_each_runtime(|| {
        let table = HashTable::new();
        let answered = AtomicU64::new(0);
        table.insert(0, ());
        thread::scope(|s| {
            table.update(&0, |()| {
                for key in 1..=20 {
                    let (table, answered) = (&table, &answered);
                    s.spawn(move || {
                        answered.fetch_add(u64::from(!table.contains_key(&key)), SeqCst)
                    });
                }
                yield_until(|| answered.load(SeqCst) > 0);
            });
        });
        assert_eq!(answered.into_inner(), 20);
    });
}

#[test]
fn the_hash_table_stays_usable_after_a_closure_panics() {
    watchdog(|| {
        let table = HashTable::new();
        assert_panics("on purpose", || table.upsert(1, || 0, |_| panic_quietly()));
        assert!(table.is_empty() && table.insert(1, 5).is_none());
        assert_panics("on purpose", || table.for_each(|_, _| panic_quietly()));
        (2..100).for_each(|key| _ = table.insert(key, 0));
        assert_eq!((table.get(&1), table.buckets()), (Some(5), 64));
    });
}
