//! The concurrent collections lose nothing and invent nothing.

use fescue::sync::Semaphore;
use fescue::sync::collections::{HandOverHandList, HashTable, LockedCounter, LockedList};
use fescue::sync::collections::{SloppyCounter, TwoLockQueue};

use crate::Scenario;
use crate::messages::{Message, deliver};
use crate::rng::Rng;
use crate::spawning::{Waiting, run_group};

const THREADS: usize = 4;
const EACH: usize = 20;

/// Has a crowd `apply` each number below `THREADS * EACH` once.
fn share_out(rng: &mut Rng, apply: impl Fn(usize) + Sync) {
    run_group(rng, THREADS, Waiting::Asleep, |index, rng| {
        for number in index * EACH..(index + 1) * EACH {
            apply(number);
            rng.perturb();
        }
    });
}

fn counters(rng: &mut Rng) {
    let (locked, sloppy): (LockedCounter, SloppyCounter) =
        (LockedCounter::new(), SloppyCounter::new(7));
    share_out(rng, |_| {
        locked.add(1);
        sloppy.add(1);
    });
    assert_eq!([locked.get(), sloppy.exact()], [(THREADS * EACH) as u64; 2]);
}

fn lists(rng: &mut Rng) {
    let (locked, coupled) = (LockedList::new(), HandOverHandList::new());
    share_out(rng, |number| {
        if number.is_multiple_of(2) {
            locked.push_front(number);
            coupled.push_front(number);
        } else {
            assert_eq!(
                [locked.remove(&(number - 1)), coupled.remove(&(number - 1))],
                [Some(number - 1); 2]
            );
        }
    });
    locked.for_each(|left| panic!("{left} was left in the list"));
    coupled.for_each(|left| panic!("{left} was left in the list"));
}

fn table(rng: &mut Rng) {
    let counts = HashTable::new();
    share_out(rng, |number| counts.upsert(number % EACH, || 0, |count| *count += 1));
    assert!((0..EACH).all(|key| counts.remove(&key) == Some(THREADS)) && counts.is_empty());
}

fn queue(rng: &mut Rng) {
    let (queue, filled): (TwoLockQueue<Message>, Semaphore) =
        (TwoLockQueue::new(), Semaphore::new(0));
    let send = |message: Message, _: &mut Rng| {
        queue.push(message);
        filled.post();
    };
    deliver(rng, Waiting::Asleep, send, |_| {
        filled.wait();
        queue.pop().unwrap()
    });
}

pub const SCENARIOS: &[Scenario] =
    &[("counters", counters), ("lists", lists), ("HashTable", table), ("TwoLockQueue", queue)];
