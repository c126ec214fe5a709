//! Every lock and semaphore lets in no more threads than it should, and strands none.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fescue::sync::locks::lock_api::{RawMutexTimed, RawRwLockTimed};
use fescue::sync::locks::{self, Contender};
use fescue::sync::{self, RwLockPolicy, Semaphore};

use crate::Scenario;
use crate::rng::Rng;
use crate::spawning::Waiting::{self, Asleep, Spinning};
use crate::spawning::run_group;

const ROUNDS: usize = 12;

/// More readers than a crowd has.
const READERS: usize = 100;
const PERMITS: usize = 3;

/// The critical section. It uses no ordering of its own, so that only the lock's counts.
pub struct Room {
    seats: usize,
    taken: AtomicUsize,
}

impl Room {
    fn new(seats: usize) -> Room {
        Room { seats, taken: AtomicUsize::new(0) }
    }

    /// Takes `seats` for a while, and then lets go of `guard`.
    pub fn visit<G>(&self, seats: usize, guard: G, rng: &mut Rng) {
        assert!(
            self.taken.fetch_add(seats, Relaxed) + seats <= self.seats,
            "a lock let too many in"
        );
        rng.perturb();
        self.taken.fetch_sub(seats, Relaxed);
        drop(guard);
    }
}

/// Has a crowd `enter` a room of that many seats again and again.
pub fn contend(
    rng: &mut Rng,
    waiting: Waiting,
    seats: usize,
    enter: impl Fn(&Room, &mut Rng) + Sync,
) {
    let (room, count): (Room, usize) = (Room::new(seats), 2 + rng.below(5));
    run_group(rng, count, waiting, |_, rng| {
        for _ in 0..ROUNDS {
            enter(&room, rng);
            rng.perturb();
        }
    });
}

fn mutex<G>(
    rng: &mut Rng,
    waiting: Waiting,
    timed: impl Fn(Duration) -> Option<G> + Sync,
    untimed: impl Fn() -> G + Sync,
) {
    contend(rng, waiting, 1, |room, rng| {
        room.visit(1, rng.wait(&timed, &untimed), rng);
    });
}

fn classic_mutex<R: RawMutexTimed<Duration = Duration> + Sync>(rng: &mut Rng, waiting: Waiting) {
    let lock: locks::Mutex<R, ()> = locks::Mutex::new(());
    mutex(rng, waiting, |time| lock.try_lock_for(time), || lock.lock());
}

/// A scenario for a type with `lock` and `lock_timeout`.
macro_rules! timed_mutex {
    ($type:ty) => {
        (stringify!($type), |rng| {
            let lock = <$type>::new(());
            let timed = |time: Duration| lock.lock_timeout(time).ok();
            mutex(rng, Asleep, timed, || lock.lock().unwrap());
        })
    };
}

fn rwlock<R, W>(
    rng: &mut Rng,
    read: impl Fn(&mut Rng) -> R + Sync,
    write: impl Fn(&mut Rng) -> W + Sync,
) {
    contend(rng, Asleep, READERS, |room, rng| match rng.one_in(3) {
        true => room.visit(READERS, write(rng), rng),
        false => room.visit(1, read(rng), rng),
    });
}

fn std_rwlock(rng: &mut Rng) {
    let lock = std::sync::RwLock::new(());
    rwlock(rng, |_| lock.read().unwrap(), |_| lock.write().unwrap());
}

fn own_rwlock(rng: &mut Rng) {
    use RwLockPolicy::{Fair, PreferReaders, PreferWriters};
    let policy = rng.choose(&[Fair, PreferReaders, PreferWriters]);
    let lock = sync::RwLock::with_policy((), policy);
    let write =
        |rng: &mut Rng| rng.wait(|time| lock.write_timeout(time).ok(), || lock.write().unwrap());
    let read = |rng: &mut Rng| match rng.one_in(8) {
        true => sync::RwLockWriteGuard::downgrade(write(rng)),
        false => rng.wait(|time| lock.read_timeout(time).ok(), || lock.read().unwrap()),
    };
    rwlock(rng, read, write);
}

fn classic_rwlock<R: RawRwLockTimed<Duration = Duration> + Sync>(rng: &mut Rng) {
    let lock: locks::RwLock<R, ()> = locks::RwLock::new(());
    rwlock(
        rng,
        |rng| rng.wait(|time| lock.try_read_for(time), || lock.read()),
        |rng| rng.wait(|time| lock.try_write_for(time), || lock.write()),
    );
}

/// A scenario for a type with `wait`, `wait_timeout` and `post`.
macro_rules! semaphore {
    ($type:ty, $initial:expr, $seats:expr) => {
        (stringify!($type), |rng| {
            let semaphore = <$type>::new($initial);
            contend(rng, Asleep, $seats, |room, rng| {
                let timed = |time: Duration| semaphore.wait_timeout(time).then_some(());
                rng.wait(timed, || semaphore.wait());
                room.visit(1, (), rng);
                semaphore.post();
            });
            assert_eq!((0..=$seats).filter(|_| semaphore.try_wait()).count(), $seats);
        })
    };
}

fn many_permits(rng: &mut Rng) {
    let semaphore = Semaphore::new(PERMITS);
    contend(rng, Asleep, PERMITS, |room, rng| {
        let count = 1 + rng.below(PERMITS);
        let timed = |time: Duration| semaphore.acquire_many_timeout(count, time).ok();
        room.visit(count, rng.wait(timed, || semaphore.acquire_many(count).unwrap()), rng);
    });
    assert_eq!(semaphore.available_permits(), PERMITS);
}

fn contenders(rng: &mut Rng, contenders: Vec<Contender<()>>) {
    let (room, count): (Room, usize) = (Room::new(1), contenders.len());
    let unclaimed = sync::Mutex::new(contenders);
    run_group(rng, count, Spinning, |_, rng| {
        let mut own = unclaimed.lock().unwrap().pop().unwrap();
        for _ in 0..ROUNDS {
            let guard = match rng.one_in(2) {
                true => own.try_lock_for(rng.moment()),
                false => Some(own.lock()),
            };
            room.visit(usize::from(guard.is_some()), guard, rng);
        }
    });
}

macro_rules! classic {
    ($name:ident, $waiting:expr) => {
        (stringify!($name), |rng| classic_mutex::<locks::$name>(rng, $waiting))
    };
}

pub const SCENARIOS: &[Scenario] = &[
    ("std's Mutex", |rng| {
        let lock = std::sync::Mutex::new(());
        mutex(rng, Asleep, |_| lock.try_lock().ok(), || lock.lock().unwrap());
    }),
    ("std's stdout", |rng| {
        mutex(rng, Asleep, |_| None, || std::io::stdout().lock());
    }),
    timed_mutex!(sync::Mutex<()>),
    timed_mutex!(sync::PriorityMutex<()>),
    ("std's RwLock", std_rwlock),
    ("RwLock", own_rwlock),
    ("RwLockFromMonitor", classic_rwlock::<locks::RwLockFromMonitor>),
    ("RwLockFromSemaphores", classic_rwlock::<locks::RwLockFromSemaphores>),
    ("Semaphore, many at once", many_permits),
    semaphore!(Semaphore, PERMITS, PERMITS),
    semaphore!(locks::BinarySemaphore, true, 1),
    semaphore!(locks::SemaphoreFromBinary, PERMITS, PERMITS),
    semaphore!(locks::SemaphoreFromCondvar, PERMITS, PERMITS),
    classic!(BackoffLock, Spinning),
    classic!(CompareAndSwapLock, Spinning),
    classic!(LoadLinkedLock, Spinning),
    classic!(TestAndSetLock, Spinning),
    classic!(TicketLock, Spinning),
    classic!(YieldLock, Spinning),
    classic!(DecrementLock, Asleep),
    classic!(FutexLock, Asleep),
    classic!(QueueLock, Asleep),
    classic!(TwoPhaseLock, Asleep),
    classic!(UniprocessorLock, Asleep),
    ("peterson", |rng| contenders(rng, locks::peterson(()).into())),
    ("bounded_waiting", |rng| contenders(rng, locks::bounded_waiting(4, ()))),
];
