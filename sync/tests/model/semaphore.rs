//! The semaphore neither loses a permit nor makes one up, and leaves nobody waiting for one it has.

use std::rc::Rc;

use fescue_runtime::thread::Priority;

use crate::raw::deadline::Deadline;
use crate::raw::semaphore::RawSemaphore;
use crate::shim::{LONG, expire_timeouts, set_priority, until_parked};
use crate::{Counter, check, spawn};

fn take(semaphore: &RawSemaphore, permits: usize) -> bool {
    semaphore.acquire(permits, &mut Deadline::Never)
}

#[test]
fn one_permit_excludes_like_a_mutex() {
    fn increment((semaphore, count): &(RawSemaphore, Counter)) {
        take(semaphore, 1);
        count.increment();
        semaphore.release(1);
    }
    check(3, || {
        let shared = Rc::new((RawSemaphore::new(1), Counter::default()));
        let other = spawn(&shared, increment);
        increment(&shared);
        increment(&shared);
        other.join().unwrap();
        assert_eq!((shared.0.available(), shared.1.get()), (1, 3));
    });
}

#[test]
fn posts_reach_requests_of_different_sizes() {
    check(2, || {
        let semaphore = Rc::new(RawSemaphore::new(0));
        let takers = [1, 2].map(|permits| spawn(&semaphore, move |s| take(s, permits)));
        semaphore.release(1);
        semaphore.release(2);
        takers.into_iter().for_each(|taker| assert!(taker.join().unwrap()));
        assert_eq!(semaphore.available(), 0);
    });
}

#[test]
fn a_time_out_that_races_a_post_takes_the_permit_or_leaves_it() {
    check(2, || {
        let semaphore = Rc::new(RawSemaphore::new(0));
        let timed = spawn(&semaphore, |s| s.acquire(1, &mut Deadline::after(LONG)));
        // The attempt grants permits to the queue, perhaps just as the waiter leaves it.
        let poster = spawn(&semaphore, |s| s.release(1) && s.acquire(1, &mut Deadline::Now));
        expire_timeouts();
        let taken = [timed, poster].map(|thread| usize::from(thread.join().unwrap()));
        assert_eq!(taken[0] + taken[1] + semaphore.available(), 1);
    });
}

#[test]
fn a_large_request_that_times_out_lets_the_next_one_through() {
    check(2, || {
        let semaphore = Rc::new(RawSemaphore::new(0));
        let large = spawn(&semaphore, |s| s.acquire(2, &mut Deadline::after(LONG)));
        let small = spawn(&semaphore, |s| take(s, 1));
        semaphore.release(1);
        expire_timeouts();
        assert!(!large.join().unwrap());
        assert!(small.join().unwrap());
    });
}

#[test]
fn a_waiter_displaced_from_the_front_is_still_served() {
    check(2, || {
        let semaphore = Rc::new(RawSemaphore::new(0));
        let first = spawn(&semaphore, |s| take(s, 1));
        until_parked(1);
        let urgent = spawn(&semaphore, |s| {
            set_priority(Priority::High);
            take(s, 1)
        });
        semaphore.release(1);
        semaphore.release(1);
        assert!(first.join().unwrap() && urgent.join().unwrap());
        assert_eq!(semaphore.available(), 0);
    });
}

#[test]
fn a_waiter_that_times_out_behind_another_outlasts_its_notification() {
    check(2, || {
        let semaphore = Rc::new(RawSemaphore::new(0));
        let front = spawn(&semaphore, |s| take(s, 1));
        until_parked(1);
        let behind = spawn(&semaphore, |s| s.acquire(1, &mut Deadline::after(LONG)));
        until_parked(2);
        semaphore.release(2);
        expire_timeouts();
        assert!(front.join().unwrap());
        assert_eq!(usize::from(behind.join().unwrap()) + semaphore.available(), 1);
    });
}
