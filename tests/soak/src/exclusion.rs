//! Every lock and semaphore lets in no more threads than it should, and strands none.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fescue::sync::locks::lock_api::{RawMutexTimed, RawRwLockTimed};
use fescue::sync::locks::{self, Contender};
use fescue::sync::{self, RwLockPolicy, Semaphore};

use crate::Scenario;
use crate::crowd::Waiting::{self, Asleep, Spinning};
use crate::crowd::crowd;
use crate::dice::Dice;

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
    pub fn visit<G>(&self, seats: usize, guard: G, dice: &mut Dice) {
        assert!(
            self.taken.fetch_add(seats, Relaxed) + seats <= self.seats,
            "a lock let too many in"
        );
        dice.dawdle();
        self.taken.fetch_sub(seats, Relaxed);
        drop(guard);
    }
}

/// Has a crowd `enter` a room of that many seats again and again.
pub fn contend(
    dice: &mut Dice,
    waiting: Waiting,
    seats: usize,
    enter: impl Fn(&Room, &mut Dice) + Sync,
) {
    let (room, count): (Room, usize) = (Room::new(seats), 2 + dice.below(5));
    crowd(dice, count, waiting, |_, dice| {
        for _ in 0..ROUNDS {
            enter(&room, dice);
            dice.dawdle();
        }
    });
}

fn mutex<G>(
    dice: &mut Dice,
    waiting: Waiting,
    timed: impl Fn(Duration) -> Option<G> + Sync,
    untimed: impl Fn() -> G + Sync,
) {
    contend(dice, waiting, 1, |room, dice| {
        room.visit(1, dice.wait(&timed, &untimed), dice);
    });
}

fn classic_mutex<R: RawMutexTimed<Duration = Duration> + Sync>(dice: &mut Dice, waiting: Waiting) {
    let lock: locks::Mutex<R, ()> = locks::Mutex::new(());
    mutex(dice, waiting, |time| lock.try_lock_for(time), || lock.lock());
}

/// A scenario for a type with `lock` and `lock_timeout`.
macro_rules! timed_mutex {
    ($type:ty) => {
        (stringify!($type), |dice| {
            let lock = <$type>::new(());
            let timed = |time: Duration| lock.lock_timeout(time).ok();
            mutex(dice, Asleep, timed, || lock.lock().unwrap());
        })
    };
}

fn rwlock<R, W>(
    dice: &mut Dice,
    read: impl Fn(&mut Dice) -> R + Sync,
    write: impl Fn(&mut Dice) -> W + Sync,
) {
    contend(dice, Asleep, READERS, |room, dice| match dice.one_in(3) {
        true => room.visit(READERS, write(dice), dice),
        false => room.visit(1, read(dice), dice),
    });
}

fn std_rwlock(dice: &mut Dice) {
    let lock = std::sync::RwLock::new(());
    rwlock(dice, |_| lock.read().unwrap(), |_| lock.write().unwrap());
}

fn own_rwlock(dice: &mut Dice) {
    use RwLockPolicy::{Fair, PreferReaders, PreferWriters};
    let policy = dice.choose(&[Fair, PreferReaders, PreferWriters]);
    let lock = sync::RwLock::with_policy((), policy);
    let write =
        |dice: &mut Dice| dice.wait(|time| lock.write_timeout(time).ok(), || lock.write().unwrap());
    let read = |dice: &mut Dice| match dice.one_in(8) {
        true => sync::RwLockWriteGuard::downgrade(write(dice)),
        false => dice.wait(|time| lock.read_timeout(time).ok(), || lock.read().unwrap()),
    };
    rwlock(dice, read, write);
}

fn classic_rwlock<R: RawRwLockTimed<Duration = Duration> + Sync>(dice: &mut Dice) {
    let lock: locks::RwLock<R, ()> = locks::RwLock::new(());
    rwlock(
        dice,
        |dice| dice.wait(|time| lock.try_read_for(time), || lock.read()),
        |dice| dice.wait(|time| lock.try_write_for(time), || lock.write()),
    );
}

/// A scenario for a type with `wait`, `wait_timeout` and `post`.
macro_rules! semaphore {
    ($type:ty, $initial:expr, $seats:expr) => {
        (stringify!($type), |dice| {
            let semaphore = <$type>::new($initial);
            contend(dice, Asleep, $seats, |room, dice| {
                let timed = |time: Duration| semaphore.wait_timeout(time).then_some(());
                dice.wait(timed, || semaphore.wait());
                room.visit(1, (), dice);
                semaphore.post();
            });
            assert_eq!((0..=$seats).filter(|_| semaphore.try_wait()).count(), $seats);
        })
    };
}

fn many_permits(dice: &mut Dice) {
    let semaphore = Semaphore::new(PERMITS);
    contend(dice, Asleep, PERMITS, |room, dice| {
        let count = 1 + dice.below(PERMITS);
        let timed = |time: Duration| semaphore.acquire_many_timeout(count, time).ok();
        room.visit(count, dice.wait(timed, || semaphore.acquire_many(count).unwrap()), dice);
    });
    assert_eq!(semaphore.available_permits(), PERMITS);
}

fn contenders(dice: &mut Dice, contenders: Vec<Contender<()>>) {
    let (room, count): (Room, usize) = (Room::new(1), contenders.len());
    let unclaimed = sync::Mutex::new(contenders);
    crowd(dice, count, Spinning, |_, dice| {
        let mut own = unclaimed.lock().unwrap().pop().unwrap();
        for _ in 0..ROUNDS {
            let guard = match dice.one_in(2) {
                true => own.try_lock_for(dice.moment()),
                false => Some(own.lock()),
            };
            room.visit(usize::from(guard.is_some()), guard, dice);
        }
    });
}

macro_rules! classic {
    ($name:ident, $waiting:expr) => {
        (stringify!($name), |dice| classic_mutex::<locks::$name>(dice, $waiting))
    };
}

pub const SCENARIOS: &[Scenario] = &[
    ("std's Mutex", |dice| {
        let lock = std::sync::Mutex::new(());
        mutex(dice, Asleep, |_| lock.try_lock().ok(), || lock.lock().unwrap());
    }),
    ("std's stdout", |dice| {
        mutex(dice, Asleep, |_| None, || std::io::stdout().lock());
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
    ("peterson", |dice| contenders(dice, locks::peterson(()).into())),
    ("bounded_waiting", |dice| contenders(dice, locks::bounded_waiting(4, ()))),
];
