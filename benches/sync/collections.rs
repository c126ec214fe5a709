//! The counters by threshold, and each collection beside what one would use in its place.

use std::collections::{HashMap, LinkedList, VecDeque};
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_queue::SegQueue;
use fescue::sync::collections::{
    HandOverHandList, HashTable, LockedCounter, LockedList, SloppyCounter, TwoLockQueue,
};

use crate::race::{Bench, Group, On, WORKERS};

const THREADS: [u64; 2] = [1, 4 * WORKERS as u64];

fn by_threads(bench: &mut Bench, name: &str, compare: impl Fn(&mut Group<'_>, u64)) {
    for threads in THREADS {
        compare(&mut Group::new(bench, &format!("{name}/{threads} threads")), threads);
    }
}

pub fn counters(bench: &mut Bench) {
    by_threads(bench, "counter", |group, threads| {
        let locked = LockedCounter::new();
        group.share("locked", On::Green, threads, |_| locked.add(1));
        for threshold in [1, 4, 16, 64, 1024] {
            let sloppy: SloppyCounter = SloppyCounter::with_lock(WORKERS, threshold);
            group.share(&format!("sloppy, {threshold}"), On::Green, threads, |_| sloppy.add(1));
        }
        let atomic = AtomicU64::new(0);
        group.share("std atomic", On::Os, threads, |_| _ = atomic.fetch_add(1, Relaxed));
    });
}

/// One operation is a search of a list that holds the key somewhere.
pub fn lists(bench: &mut Bench) {
    const LENGTH: u64 = 64;
    by_threads(bench, "list", |group, threads| {
        let one_lock = LockedList::new();
        let coupled = HandOverHandList::new();
        let std: Mutex<LinkedList<u64>> = Mutex::new((0..LENGTH).collect());
        for key in 0..LENGTH {
            one_lock.push_front(key);
            coupled.push_front(key);
        }
        group.share("one lock", On::Green, threads, |n| assert!(one_lock.contains(&(n % LENGTH))));
        group.share("hand over hand", On::Green, threads, |n| {
            assert!(coupled.contains(&(n % LENGTH)));
        });
        group.share("std", On::Os, threads, |n| {
            assert!(std.lock().unwrap().contains(&(n % LENGTH)));
        });
    });
}

/// One operation is a push and a pop.
pub fn queues(bench: &mut Bench) {
    by_threads(bench, "queue", |group, threads| {
        let ours = TwoLockQueue::new();
        group.share("two locks", On::Green, threads, |n| {
            ours.push(n);
            assert!(ours.pop().is_some());
        });
        let std: Mutex<VecDeque<u64>> = Mutex::default();
        group.share("std", On::Os, threads, |n| {
            std.lock().unwrap().push_back(n);
            assert!(std.lock().unwrap().pop_front().is_some());
        });
        let crossbeam = SegQueue::new();
        group.share("crossbeam", On::Os, threads, |n| {
            crossbeam.push(n);
            assert!(crossbeam.pop().is_some());
        });
    });
}

/// One operation in eight is an insertion, and the rest are look-ups.
pub fn tables(bench: &mut Bench) {
    fn mix(n: u64, insert: impl Fn(u64) -> Option<u64>, get: impl Fn(u64) -> Option<u64>) {
        // Scatters the count over 4,096 keys.
        let key = n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 52;
        black_box(if n.is_multiple_of(8) { insert(key) } else { get(key) });
    }
    by_threads(bench, "table", |group, threads| {
        let ours = HashTable::new();
        group.share("a lock a bucket", On::Green, threads, |n| {
            mix(n, |key| ours.insert(key, n), |key| ours.get(&key));
        });
        let std: Mutex<HashMap<u64, u64>> = Mutex::default();
        group.share("std Mutex", On::Os, threads, |n| {
            let get = |key: u64| std.lock().unwrap().get(&key).copied();
            mix(n, |key| std.lock().unwrap().insert(key, n), get);
        });
        let shared: parking_lot::RwLock<HashMap<u64, u64>> = Default::default();
        group.share("parking_lot RwLock", On::Os, threads, |n| {
            let get = |key: u64| shared.read().get(&key).copied();
            mix(n, |key| shared.write().insert(key, n), get);
        });
    });
}
