//! A waiter gets one of std's locks, even from a holder that takes it again at once.
//!
//! Those locks wake a waiter but do not hand over to it, so on one worker it would find the lock
//! taken every time. The tests count the holder's unlocks until the waiter gets in.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};

use fescue::thread::{self, Builder, Priority, Scope};
use testkit::{green_only, isolated, on_runtime, runtime, work_unit};

/// Takes a lock, calls its argument, and unlocks.
type Locked<'a> = &'a (dyn Fn(&dyn Fn()) + Sync);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Green,
    High,
    Os,
}

#[derive(Clone, Copy, Debug)]
enum Holding {
    Sleeps,
    Computes,
}

#[derive(Clone, Copy, Debug)]
struct Contest {
    holder: Kind,
    waiter: Kind,
    holding: Holding,
    /// The units of time for which the holder keeps the lock.
    hold: u32,
    /// The waiters must be in before this many unlocks, in nine rounds of ten.
    limit: usize,
    rounds: usize,
}

/// The waker hands over at every 4th vain wake-up. The holds are long, so that few go by while
/// the kernel keeps the monitor or the waiter's worker off the processor.
fn among_equals() -> [Contest; 2] {
    let (holder, waiter) = (Kind::Green, Kind::Green);
    let contest = |holding| Contest { holder, waiter, holding, hold: 100, limit: 48, rounds: 10 };
    [Holding::Sleeps, Holding::Computes].map(contest)
}

/// The waker cannot hand over, and pauses at every 256th vain wake-up.
fn unequal(holder: Kind, waiter: Kind, holding: Holding) -> Contest {
    Contest { holder, waiter, holding, hold: 10, limit: 6000, rounds: 2 }
}

fn start<'s>(s: &'s Scope<'s, '_>, kind: Kind, body: impl FnOnce() + Send + 's) {
    match kind {
        Kind::Green => drop(s.spawn(body)),
        Kind::High => drop(Builder::new().priority(Priority::High).spawn_scoped(s, body).unwrap()),
        Kind::Os => drop(s.spawn(|| std::thread::scope(|os| drop(os.spawn(body))))),
    }
}

impl Contest {
    /// The holder's unlocks until all waiters have had the lock. It gives up at the limit.
    fn round(self, holder: Locked<'_>, waiter: Locked<'_>, waiters: usize) -> usize {
        let (asked, served, unlocks): (AtomicUsize, AtomicUsize, AtomicUsize) = Default::default();
        let is_held = AtomicBool::new(false);
        let nap = || thread::sleep(testkit::unit_time() * self.hold);
        let hold = || {
            is_held.store(true, SeqCst);
            while asked.load(SeqCst) < waiters {
                nap();
            }
            match self.holding {
                Holding::Sleeps => nap(),
                Holding::Computes => (0..self.hold).for_each(|_| work_unit()),
            }
            if let (Kind::Green, Kind::Green, Holding::Computes) =
                (self.holder, self.waiter, self.holding)
            {
                // An unlock counts only after a preemption, for which the monitor may be late.
                let other = thread::spawn(|| ());
                while !other.is_finished() {
                    work_unit();
                }
            }
            unlocks.fetch_add(1, SeqCst);
        };
        thread::scope(|s| {
            start(s, self.holder, || {
                while served.load(SeqCst) < waiters && unlocks.load(SeqCst) < self.limit {
                    holder(&hold);
                }
            });
            for _ in 0..waiters {
                start(s, self.waiter, || {
                    while !is_held.load(SeqCst) {
                        nap();
                    }
                    asked.fetch_add(1, SeqCst);
                    waiter(&|| _ = served.fetch_add(1, SeqCst));
                });
            }
        });
        unlocks.into_inner()
    }
}

fn assert_served(contests: &[Contest], holder: Locked<'_>, waiter: Locked<'_>, waiters: usize) {
    if !green_only() {
        return;
    }
    for workers in [1, 2] {
        for contest in contests {
            let unlocks: Vec<usize> = on_runtime(runtime(workers).max_spares(0), || {
                (0..contest.rounds).map(|_| contest.round(holder, waiter, waiters)).collect()
            });
            let lost = unlocks.iter().filter(|&&count| count >= contest.limit).count();
            assert!(lost <= contest.rounds / 10, "{unlocks:?} on {workers} workers: {contest:?}");
        }
    }
}

fn holding<Guard>(_guard: Guard, body: &dyn Fn()) {
    body();
}

fn mutex_is_served(contests: &[Contest]) {
    let lock = Mutex::new(());
    let locked: Locked<'_> = &|body| holding(lock.lock().unwrap(), body);
    assert_served(contests, locked, locked, 1);
}

fn writer_is_served(contests: &[Contest]) {
    let lock = RwLock::new(());
    let write: Locked<'_> = &|body| holding(lock.write().unwrap(), body);
    assert_served(contests, write, write, 1);
}

#[test]
fn a_waiter_gets_a_mutex() {
    mutex_is_served(&among_equals());
}

#[test]
fn a_writer_gets_in_behind_a_writer() {
    writer_is_served(&among_equals());
}

#[test]
fn a_writer_gets_in_behind_a_reader() {
    let lock = RwLock::new(());
    let read: Locked<'_> = &|body| holding(lock.read().unwrap(), body);
    assert_served(&among_equals(), read, &|body| holding(lock.write().unwrap(), body), 1);
}

#[test]
fn several_readers_get_in_behind_a_writer() {
    let lock = RwLock::new(());
    let write: Locked<'_> = &|body| holding(lock.write().unwrap(), body);
    assert_served(&among_equals(), write, &|body| holding(lock.read().unwrap(), body), 3);
}

#[test]
fn a_waiter_gets_the_lock_of_stdout() {
    // In a process of its own, since the harness takes this lock too.
    isolated(|| {
        let locked: Locked<'_> = &|body| holding(std::io::stdout().lock(), body);
        assert_served(&among_equals(), locked, locked, 1);
    });
}

#[test]
fn a_waiter_gets_a_lock_from_an_os_thread() {
    let contests = [Holding::Sleeps, Holding::Computes].map(|h| unequal(Kind::Os, Kind::Green, h));
    mutex_is_served(&contests);
    writer_is_served(&contests);
}

#[test]
fn an_os_thread_gets_a_lock_from_a_green_thread() {
    let contests = [Holding::Sleeps, Holding::Computes].map(|h| unequal(Kind::Green, Kind::Os, h));
    mutex_is_served(&contests);
    writer_is_served(&contests);
}

/// Only one that sleeps. One that computes rightly leaves the waiter almost no time to run.
#[test]
fn a_waiter_gets_a_lock_from_a_thread_of_higher_priority() {
    let contests = [unequal(Kind::High, Kind::Green, Holding::Sleeps)];
    mutex_is_served(&contests);
    writer_is_served(&contests);
}
