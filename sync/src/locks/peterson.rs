//! Peterson's lock for two threads, from loads and stores alone.
//!
//! `wants` and `turn` are the textbook's variables. Each thread sets `turn` to the other's number,
//! and when both want the lock, the one that did so last waits.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicBool, AtomicUsize, Ordering, fence};

use super::contender::{Contender, Protocol};
use crate::raw::deadline::Deadline;

/// Puts `value` behind Peterson's lock, and returns the handles of its two contenders.
///
/// A waiter spins, and is overtaken at most once.
///
/// ```
/// use fescue::{sync::locks::peterson, thread};
///
/// let [mut left, mut right] = peterson(0);
/// let other = thread::spawn(move || *right.lock() += 1);
/// *left.lock() += 1;
/// other.join().unwrap();
/// assert_eq!(*left.lock(), 2);
/// ```
pub fn peterson<T>(value: T) -> [Contender<T>; 2] {
    let protocol = Box::new(Peterson::default());
    Contender::all(protocol, 2, value).try_into().expect("two handles were asked for")
}

#[derive(Default)]
struct Peterson {
    wants: [AtomicBool; 2],
    turn: AtomicUsize,
}

// SAFETY: of two contenders, one stores `turn` last. The fences make it see the other's flag, so it
// waits until that flag is lowered or the turn is given back. Both are releases, read by acquires.
unsafe impl Protocol for Peterson {
    fn enter(&self, me: usize, deadline: Deadline) -> bool {
        let other = 1 - me;
        self.wants[me].store(true, Ordering::Release);
        // Whoever sees the turn given away must also see the flag.
        fence(Ordering::SeqCst);
        self.turn.store(other, Ordering::Release);
        // A load may pass an earlier store. Each thread would then miss the other's flag.
        fence(Ordering::SeqCst);
        while self.wants[other].load(Ordering::Acquire)
            && self.turn.load(Ordering::Acquire) == other
        {
            if deadline.has_passed() {
                self.leave(me);
                return false;
            }
            spin_loop();
        }
        true
    }

    fn leave(&self, me: usize) {
        self.wants[me].store(false, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fescue_runtime::thread;

    #[test]
    fn the_holder_cannot_get_back_in_ahead_of_a_waiter() {
        testkit::on_each_runtime(|| {
            let lock = Peterson::default();
            assert!(lock.enter(0, Deadline::Now));
            thread::scope(|s| {
                s.spawn(|| lock.enter(1, Deadline::Never));
                while lock.turn.load(Ordering::Acquire) != 0 {
                    thread::yield_now();
                }
                lock.leave(0);
                assert!(!lock.enter(0, Deadline::Now));
            });
        });
    }
}
