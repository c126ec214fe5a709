//! The mutex excludes, loses no wake, and is free once everyone has left.

use std::rc::Rc;

use crate::raw::deadline::Deadline;
use crate::raw::lock::Lock;
use crate::raw::mutex::RawMutex;
use crate::shim::{LONG, expire_timeouts, until_parked};
use crate::{Counter, check, spawn};

struct Guarded {
    mutex: RawMutex,
    count: Counter,
}

impl Guarded {
    fn new() -> Rc<Self> {
        Rc::new(Self { mutex: RawMutex::new(), count: Counter::default() })
    }

    fn increment(&self, mut deadline: Deadline) -> bool {
        let locked = self.mutex.lock_until(&mut deadline);
        if locked {
            self.increment_and_unlock();
        }
        locked
    }

    fn increment_and_unlock(&self) {
        self.count.increment();
        // SAFETY: every caller has just taken the lock.
        unsafe { self.mutex.unlock() };
    }

    /// Overtakes the one waiter until it starves, and keeps the lock. False if it got in first.
    fn starve_waiter(&self) -> bool {
        for _ in 0..2 {
            until_parked(1);
            self.increment_and_unlock();
            if !self.mutex.try_lock() {
                return false;
            }
            if self.count.get() > 100 {
                self.increment_and_unlock();
                return false;
            }
        }
        until_parked(1);
        true
    }

    /// A waiter that leaves a mark which `starve_waiter` can see.
    fn wait_and_mark(&self, mut deadline: Deadline) -> bool {
        let locked = self.mutex.lock_until(&mut deadline);
        if locked {
            (0..100).for_each(|_| self.count.increment());
            self.increment_and_unlock();
        }
        locked
    }
}

#[test]
fn three_threads_each_get_the_lock_alone() {
    check(3, || {
        let guarded = Guarded::new();
        let others = [(); 2].map(|()| spawn(&guarded, |g| g.increment(Deadline::Never)));
        guarded.increment(Deadline::Never);
        others.into_iter().for_each(|other| assert!(other.join().unwrap()));
        assert_eq!(guarded.count.get(), 3);
        assert!(guarded.mutex.try_lock());
    });
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    check(2, || {
        let guarded = Guarded::new();
        guarded.mutex.lock_internal();
        let timed = spawn(&guarded, |g| g.increment(Deadline::after(LONG)));
        let untimed = spawn(&guarded, |g| g.increment(Deadline::Never));
        guarded.increment_and_unlock();
        guarded.mutex.lock_internal();
        expire_timeouts();
        guarded.increment_and_unlock();
        let got = timed.join().unwrap();
        untimed.join().unwrap();
        assert_eq!(guarded.count.get(), 3 + u32::from(got));
        assert!(guarded.mutex.try_lock());
    });
}

#[test]
fn a_starving_waiter_is_not_overtaken_again() {
    check(3, || {
        let guarded = Guarded::new();
        guarded.mutex.lock_internal();
        let waiter = spawn(&guarded, |g| g.wait_and_mark(Deadline::Never));
        if guarded.starve_waiter() {
            guarded.increment_and_unlock();
            guarded.mutex.lock_internal();
            assert!(guarded.count.get() > 100);
            guarded.increment_and_unlock();
        }
        waiter.join().unwrap();
        assert!(guarded.mutex.try_lock());
    });
}

#[test]
fn a_hand_off_that_races_a_time_out_does_not_lose_the_lock() {
    check(3, || {
        let guarded = Guarded::new();
        guarded.mutex.lock_internal();
        let waiter = spawn(&guarded, |g| g.wait_and_mark(Deadline::after(LONG)));
        if guarded.starve_waiter() {
            expire_timeouts();
            guarded.increment_and_unlock();
        }
        let got = waiter.join().unwrap();
        assert_eq!(got, guarded.count.get() > 100);
        assert!(guarded.mutex.try_lock());
    });
}

#[test]
fn the_internal_lock_excludes_and_loses_no_wake_up() {
    check(2, || {
        let count = Rc::new(Lock::new(0));
        let others = [(); 2].map(|()| spawn(&count, |count| *count.lock() += 1));
        *count.lock() += 1;
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(*count.lock(), 3);
    });
}
