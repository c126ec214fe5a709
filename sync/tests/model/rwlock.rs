//! Under each policy a writer is alone, and nobody is left parked on a free lock.

use std::rc::Rc;

use crate::raw::deadline::Deadline;
use crate::raw::rwlock::{RawRwLock, RwLockPolicy};
use crate::shim::{LONG, expire_timeouts};
use crate::{Counter, check, spawn};

struct Guarded {
    lock: RawRwLock,
    count: Counter,
}

impl Guarded {
    fn read(&self, mut deadline: Deadline) {
        if self.lock.read(&mut deadline) {
            self.count.get();
            // SAFETY: taken just above.
            unsafe { self.lock.unlock_read() };
        }
    }

    fn write(&self, mut deadline: Deadline) -> bool {
        let locked = self.lock.write(&mut deadline);
        if locked {
            self.count.increment();
            // SAFETY: taken just above.
            unsafe { self.lock.unlock_write(false) };
        }
        locked
    }
}

fn check_each_policy(test: fn(&Rc<Guarded>)) {
    for policy in [RwLockPolicy::Fair, RwLockPolicy::PreferReaders, RwLockPolicy::PreferWriters] {
        check(2, move || {
            let guarded =
                Rc::new(Guarded { lock: RawRwLock::new(policy), count: Counter::default() });
            test(&guarded);
            assert!(guarded.write(Deadline::Now));
        });
    }
}

#[test]
fn a_writer_excludes_readers_and_writers() {
    check_each_policy(|guarded| {
        let reader = spawn(guarded, |g| g.read(Deadline::Never));
        let writer = spawn(guarded, |g| g.write(Deadline::Never));
        guarded.write(Deadline::Never);
        reader.join().unwrap();
        writer.join().unwrap();
        assert_eq!(guarded.count.get(), 2);
    });
}

#[test]
fn a_writer_that_times_out_lets_readers_in_again() {
    check_each_policy(|guarded| {
        assert!(guarded.lock.read(&mut Deadline::Now));
        let writer = spawn(guarded, |g| g.write(Deadline::after(LONG)));
        let reader = spawn(guarded, |g| g.read(Deadline::Never));
        expire_timeouts();
        assert!(!writer.join().unwrap());
        reader.join().unwrap();
        // SAFETY: taken at the top.
        unsafe { guarded.lock.unlock_read() };
    });
}

#[test]
fn a_downgrade_lets_no_writer_in_and_strands_nobody() {
    check_each_policy(|guarded| {
        assert!(guarded.lock.write(&mut Deadline::Now));
        let writer = spawn(guarded, |g| g.write(Deadline::Never));
        let reader = spawn(guarded, |g| g.read(Deadline::after(LONG)));
        expire_timeouts();
        // SAFETY: taken at the top.
        unsafe { guarded.lock.unlock_write(true) };
        assert_eq!(guarded.count.get(), 0);
        // SAFETY: kept by the downgrade.
        unsafe { guarded.lock.unlock_read() };
        writer.join().unwrap();
        reader.join().unwrap();
    });
}
