//! Each collection against a sequential model, on seeded random programs.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hasher};

use fescue::sync::collections::*;
use fescue::sync::locks::{FutexLock, TicketLock};
use proptest::collection::vec;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// Calls `test` on programs whose steps are an operation in `0..6` and an argument in `0..range`.
fn check(range: u32, test: impl Fn(Vec<(u8, u32)>) + Sync) {
    testkit::watchdog(|| {
        let config = Config { cases: 48, failure_persistence: None, ..Config::default() };
        let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]);
        let programs = vec((0..6u8, 0..range), 0..400);
        let result = TestRunner::new_with_rng(config, rng).run(&programs, |program| {
            test(program);
            Ok(())
        });
        result.unwrap();
    });
}

#[test]
fn the_counters_agree_with_a_sum() {
    check(40, |program| {
        let threshold = program.len() as u64 % 50 + 1;
        let (locked, mut sum) = (LockedCounter::new(), 0);
        let sloppy = SloppyCounter::<TicketLock>::with_lock(3, threshold);
        for amount in program.into_iter().map(|(_, amount)| u64::from(amount)) {
            locked.add(amount);
            sloppy.add(amount);
            sum += amount;
            assert_eq!((locked.get(), sloppy.exact()), (sum, sum));
            assert!(sum - sloppy.approximate() < threshold, "one thread fills one cell");
        }
    });
}

macro_rules! list_agrees_with_a_deque {
    ($list:expr) => {
        check(12, |program| {
            let (list, mut model) = ($list, VecDeque::new());
            for (operation, value) in program {
                match operation {
                    0 | 1 => {
                        list.push_front(value);
                        model.push_front(value);
                    }
                    2 | 3 => {
                        let position = model.iter().position(|&other| other == value);
                        assert_eq!(list.remove(&value), position.and_then(|at| model.remove(at)));
                    }
                    4 => assert_eq!(list.contains(&value), model.contains(&value)),
                    _ => {
                        let mut seen = VecDeque::new();
                        list.for_each(|&value| seen.push_back(value));
                        assert_eq!(seen, model);
                    }
                }
            }
        })
    };
}

#[test]
fn the_locked_list_agrees_with_a_deque() {
    list_agrees_with_a_deque!(LockedList::new());
}

#[test]
fn the_hand_over_hand_list_agrees_with_a_deque() {
    list_agrees_with_a_deque!(HandOverHandList::new());
}

#[test]
fn the_two_lock_queue_agrees_with_a_deque() {
    check(1000, |program| {
        let (queue, mut model) = (TwoLockQueue::new(), VecDeque::new());
        for (operation, value) in program {
            if operation < 3 {
                queue.push(value.to_string());
                model.push_back(value.to_string());
            } else {
                assert_eq!(queue.pop(), model.pop_front());
            }
        }
    });
}

#[test]
fn the_bounded_buffer_agrees_with_a_capped_deque() {
    check(1000, |program| {
        let (buffer, mut model) = (BoundedBuffer::new(program.len() % 5 + 1), VecDeque::new());
        for (operation, value) in program {
            if operation >= 3 {
                assert_eq!(buffer.try_get(), model.pop_front());
            } else if model.len() < buffer.capacity() {
                assert_eq!(buffer.try_put(value), Ok(()));
                model.push_back(value);
            } else {
                assert_eq!(buffer.try_put(value), Err(value));
            }
            assert_eq!((buffer.len(), buffer.is_empty()), (model.len(), model.is_empty()));
        }
    });
}

fn table_agrees_with_a_map<S: BuildHasher + Default>() {
    check(300, |program| {
        let (table, mut model) = (HashTable::<u32, usize, FutexLock, S>::default(), HashMap::new());
        let bump = |value: &mut usize| std::mem::replace(value, *value + 1);
        for (step, (operation, key)) in program.into_iter().enumerate() {
            match operation {
                0 | 1 => assert_eq!(table.insert(key, step), model.insert(key, step)),
                2 => assert_eq!(table.upsert(key, || 9, bump), bump(model.entry(key).or_insert(9))),
                3 => assert_eq!(table.update(&key, bump), model.get_mut(&key).map(bump)),
                4 => assert_eq!(table.remove(&key), model.remove(&key)),
                _ => assert_eq!(table.contains_key(&key), model.contains_key(&key)),
            }
            assert_eq!(table.get(&key), model.get(&key).copied());
            assert_eq!((table.len(), table.is_empty()), (model.len(), model.is_empty()));
            assert!(table.len() <= 2 * table.buckets());
        }
        table.for_each(|key, value| assert_eq!(model.remove(key), Some(*value)));
        assert!(model.is_empty());
    });
}

#[test]
fn the_hash_table_agrees_with_a_map() {
    table_agrees_with_a_map::<BuildHasherDefault<DefaultHasher>>();
}

#[test]
fn the_hash_table_agrees_with_a_map_when_every_key_collides() {
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            u64::MAX
        }
    }
    table_agrees_with_a_map::<BuildHasherDefault<Constant>>();
}
