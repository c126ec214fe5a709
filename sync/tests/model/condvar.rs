//! The condition variable's count of waiters never hides one from a notifier.

use std::rc::Rc;

use crate::raw::condvar::RawCondvar;
use crate::raw::deadline::Deadline;
use crate::raw::lock::Lock;
use crate::shim::{LONG, expire_timeouts};
use crate::{check, spawn};

struct Tokens {
    count: Lock<u32>,
    added: RawCondvar,
}

impl Tokens {
    fn new() -> Rc<Self> {
        Rc::new(Self { count: Lock::new(0), added: RawCondvar::new() })
    }

    fn put(&self, tokens: u32) {
        *self.count.lock() += tokens;
        self.added.notify(tokens as usize);
    }

    fn take(&self, mut deadline: Deadline) -> bool {
        let mut count = self.count.lock();
        while *count == 0 {
            if !self.added.wait(&mut deadline, || drop(count)) {
                return false;
            }
            count = self.count.lock();
        }
        *count -= 1;
        true
    }
}

#[test]
fn each_notification_reaches_a_waiter() {
    check(2, || {
        let tokens = Tokens::new();
        let takers = [(); 2].map(|()| spawn(&tokens, |t| t.take(Deadline::Never)));
        tokens.put(1);
        tokens.put(1);
        takers.into_iter().for_each(|taker| assert!(taker.join().unwrap()));
    });
}

#[test]
fn one_notification_can_reach_every_waiter() {
    check(2, || {
        let tokens = Tokens::new();
        let takers = [(); 2].map(|()| spawn(&tokens, |t| t.take(Deadline::Never)));
        tokens.put(2);
        takers.into_iter().for_each(|taker| assert!(taker.join().unwrap()));
    });
}

#[test]
fn a_waiter_that_times_out_leaves_the_other_counted() {
    check(2, || {
        let tokens = Tokens::new();
        let timed = spawn(&tokens, |t| t.take(Deadline::after(LONG)));
        let untimed = spawn(&tokens, |t| {
            expire_timeouts();
            t.added.notify(1);
            t.take(Deadline::Never)
        });
        assert!(!timed.join().unwrap());
        tokens.put(1);
        assert!(untimed.join().unwrap());
    });
}
