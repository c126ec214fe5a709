//! Test-and-set with a bound on waiting.
//!
//! A holder that sees waiters never frees the lock. It passes it to the next one round the circle.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, Ordering::SeqCst};

use super::contender::{Contender, Protocol};
use crate::raw::deadline::Deadline;

/// Puts `value` behind a bounded-waiting test-and-set lock, and returns a handle for each of
/// `contenders` threads.
///
/// A waiter spins, and is overtaken at most `contenders - 1` times. Unlocking reads a flag for
/// each contender.
///
/// # Panics
///
/// If `contenders` is zero.
#[track_caller]
pub fn bounded_waiting<T>(contenders: usize, value: T) -> Vec<Contender<T>> {
    assert!(contenders > 0, "nobody could take a lock with no contenders; ask for at least one");
    Contender::all(Box::new(BoundedWaiting::new(contenders)), contenders, value)
}

struct BoundedWaiting {
    held: AtomicBool,
    waiting: Box<[AtomicBool]>,
}

impl BoundedWaiting {
    fn new(contenders: usize) -> Self {
        let waiting = (0..contenders).map(|_| AtomicBool::new(false)).collect();
        Self { held: AtomicBool::new(false), waiting }
    }
}

// SAFETY: a thread enters by setting `held`, or because the holder cleared its `waiting` flag and
// left `held` set. A holder does exactly one of clearing `held` and clearing one raised flag.
unsafe impl Protocol for BoundedWaiting {
    fn enter(&self, me: usize, deadline: Deadline) -> bool {
        self.waiting[me].store(true, SeqCst);
        while self.waiting[me].load(SeqCst) && self.held.swap(true, SeqCst) {
            if deadline.has_passed() {
                // If the holder cleared the flag first, the lock is ours after all.
                return !self.waiting[me].swap(false, SeqCst);
            }
            spin_loop();
        }
        self.waiting[me].store(false, SeqCst);
        true
    }

    fn leave(&self, me: usize) {
        for next in self.waiting[me + 1..].iter().chain(&self.waiting[..me]) {
            // A swap and not a store, since the waiter may be timing out.
            if next.load(SeqCst) && next.swap(false, SeqCst) {
                return;
            }
        }
        self.held.store(false, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fescue_runtime::thread;

    #[test]
    fn the_lock_goes_round_the_circle_before_anyone_has_it_twice() {
        testkit::on_each_runtime(|| {
            let (lock, served) = (&BoundedWaiting::new(4), &crate::Mutex::new(Vec::new()));
            let visit = |me| {
                lock.enter(me, Deadline::Never);
                served.lock().unwrap().push(me);
                lock.leave(me);
            };
            assert!(lock.enter(2, Deadline::Now));
            thread::scope(|s| {
                for me in [1, 0, 3] {
                    s.spawn(move || visit(me));
                    while !lock.waiting[me].load(SeqCst) {
                        thread::yield_now();
                    }
                }
                lock.leave(2);
                visit(2);
            });
            assert_eq!(*served.lock().unwrap(), [3, 0, 1, 2]);
        });
    }
}
