//! The classic bugs. Each program becomes its correct twin when `fixed` is true.

use std::collections::VecDeque;

use fescue::explore::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};
use fescue::sync::{Condvar, Mutex, Semaphore};
use fescue::{park, thread};

use crate::together;

/// Starts from 5, adds one on one thread and subtracts one on another, and returns the result.
pub fn increment_and_decrement(fixed: bool) -> i32 {
    let (counter, lock) = (AtomicI32::new(5), Mutex::new(()));
    let add = |amount| {
        let _held = fixed.then(|| lock.lock());
        let seen = counter.load(SeqCst);
        counter.store(seen + amount, SeqCst);
    };
    together(&[&|| add(1), &|| add(-1)]);
    counter.into_inner()
}

pub fn lost_update(fixed: bool) {
    assert_eq!(increment_and_decrement(fixed), 5, "an update was lost");
}

/// A buffer of one slot, with a producer and two consumers.
fn buffer(rechecks: bool, condvars: usize, notify: fn(&Condvar)) {
    let (full, changed) = (Mutex::new(false), [Condvar::new(), Condvar::new()]);
    let (emptied, filled) = (&changed[0], &changed[condvars - 1]);
    let produce = || {
        for _ in 0..2 {
            let mut full = emptied.wait_while(full.lock().unwrap(), |full| *full).unwrap();
            *full = true;
            notify(filled);
        }
    };
    let consume = || {
        let mut full = full.lock().unwrap();
        while !*full {
            full = filled.wait(full).unwrap();
            if !rechecks {
                break;
            }
        }
        assert!(*full, "took from an empty buffer");
        *full = false;
        notify(emptied);
    };
    together(&[&produce, &consume, &consume]);
}

pub fn if_for_while(fixed: bool) {
    buffer(fixed, 2, Condvar::notify_one);
}

/// The other cure, a second condition variable, is the twin of [`if_for_while`].
pub fn one_condvar(fixed: bool) {
    buffer(true, 1, if fixed { Condvar::notify_all } else { Condvar::notify_one });
}

pub fn queue_lock(fixed: bool) {
    let state = Mutex::new((false, VecDeque::new()));
    let visit = || {
        let mut guard = state.lock().unwrap();
        if std::mem::replace(&mut guard.0, true) {
            guard.1.push_back(thread::current());
            let announcement = fixed.then(park::setpark);
            drop(guard);
            match announcement {
                Some(announcement) => announcement.park(),
                None => park::park(),
            }
        } else {
            drop(guard);
        }
        let mut guard = state.lock().unwrap();
        match guard.1.pop_front() {
            Some(next) => _ = park::unpark(&next),
            None => guard.0 = false,
        }
    };
    together(&[&visit, &visit]);
}

/// Each diner takes the fork on its left and then the one on its right, unless it is the last and
/// the program is `fixed`.
fn dine(diners: usize, fixed: bool) {
    let forks = &Vec::from_iter((0..diners).map(|_| Semaphore::new(1)));
    thread::scope(|s| {
        for left in 0..diners {
            let right = (left + 1) % diners;
            let (first, second) = if fixed && right == 0 { (right, left) } else { (left, right) };
            s.spawn(move || {
                let _first = forks[first].acquire();
                let _second = forks[second].acquire();
            });
        }
    });
}

pub fn two_semaphores(fixed: bool) {
    dine(2, fixed);
}

pub fn philosophers(fixed: bool) {
    dine(5, fixed);
}

/// Without the fix, each thread gives the turn away before it raises its flag.
pub fn peterson(fixed: bool) {
    let (wants, turn) = ([AtomicBool::new(false), AtomicBool::new(false)], AtomicUsize::new(0));
    let inside = AtomicBool::new(false);
    let visit = |me: usize| {
        if fixed {
            wants[me].store(true, SeqCst);
            turn.store(1 - me, SeqCst);
        } else {
            turn.store(1 - me, SeqCst);
            wants[me].store(true, SeqCst);
        }
        while wants[1 - me].load(SeqCst) && turn.load(SeqCst) != me {}
        assert!(!inside.swap(true, SeqCst), "both are inside");
        inside.store(false, SeqCst);
        wants[me].store(false, SeqCst);
    };
    together(&[&|| visit(0), &|| visit(1)]);
}

/// Without the fix, each thread leaves a note and then waits until the other's is gone.
pub fn notes(fixed: bool) {
    let notes = [AtomicBool::new(false), AtomicBool::new(false)];
    let visit = |me: usize| {
        notes[me].store(true, SeqCst);
        while notes[1 - me].load(SeqCst) && !(fixed && me == 1) {
            thread::yield_now();
        }
        notes[me].store(false, SeqCst);
    };
    together(&[&|| visit(0), &|| visit(1)]);
}
