//! The explorer checks the everyday locks and channels, and sees each of their operations.

use std::collections::BTreeSet;
use std::time::Duration;

use fescue::explore::FailureKind;
use fescue::explore::atomic::{AtomicU32, Ordering::SeqCst};
use fescue::sync::{
    Barrier, Mutex, PriorityMutex, RwLock, RwLockPolicy, RwLockWriteGuard, Semaphore, channel,
    select,
};

use crate::{always_passes, exploring, fails, passes_up_to, together};

/// A few steps of virtual time, so that it runs out in some schedules and not in others.
pub const BRIEF: Duration = Duration::from_micros(2);

/// Counts the threads in a critical section, which takes two steps.
#[derive(Default)]
pub struct Room(AtomicU32);

impl Room {
    pub fn visit(&self, capacity: u32) {
        assert!(self.0.fetch_add(1, SeqCst) < capacity, "the room is overfull");
        self.0.fetch_sub(1, SeqCst);
    }
}

macro_rules! excludes {
    ($lock:expr, $blocking:ident, $timed:ident) => {
        passes_up_to(2, || {
            let (lock, room) = ($lock, Room::default());
            let visit = || (lock.$blocking(), room.visit(1)).1;
            let hurry = || lock.$timed(BRIEF).into_iter().for_each(|_held| room.visit(1));
            together(&[&visit, &visit, &hurry]);
        })
    };
}

#[test]
fn each_lock_excludes_and_outlasts_a_waiter_that_gives_up() {
    exploring(|| {
        excludes!(Mutex::new(()), lock, lock_timeout);
        excludes!(PriorityMutex::new(()), lock, lock_timeout);
        excludes!(RwLock::new(()), write, write_timeout);
        excludes!(Semaphore::new(1), acquire, acquire_timeout);
    });
}

#[test]
fn readers_share_and_never_see_half_a_write_under_any_policy() {
    use RwLockPolicy::*;
    exploring(|| {
        for policy in [Fair, PreferReaders, PreferWriters] {
            passes_up_to(2, move || {
                let lock = RwLock::with_policy(AtomicU32::new(0), policy);
                let read = || assert_ne!(lock.read().unwrap().load(SeqCst), 1);
                let write = || {
                    let held = lock.write().unwrap();
                    (1..=2).for_each(|value| held.store(value, SeqCst));
                    drop(RwLockWriteGuard::downgrade(held));
                };
                together(&[&write, &read, &read]);
            });
        }
    });
}

#[test]
fn a_second_read_behind_a_writer_is_found_to_deadlock() {
    exploring(|| {
        fails(FailureKind::Deadlock, || {
            let lock = RwLock::new(());
            together(&[&|| drop((lock.read(), lock.read())), &|| drop(lock.write())]);
        });
    });
}

#[test]
fn nobody_passes_a_barrier_early() {
    exploring(|| {
        always_passes(|| {
            let (barrier, arrived) = (Barrier::new(3), AtomicU32::new(0));
            let arrive = || {
                arrived.fetch_add(1, SeqCst);
                barrier.wait();
                assert_eq!(arrived.load(SeqCst), 3);
            };
            together(&[&arrive, &arrive, &arrive]);
        });
    });
}

#[test]
fn a_channel_delivers_each_message_once_and_in_order() {
    exploring(|| {
        for capacity in [0, 1] {
            always_passes(move || {
                let (sender, receiver) = channel::bounded(capacity);
                let threads = [(sender.clone(), 0..2), (sender, 2..3)].map(|(sender, values)| {
                    fescue::thread::spawn(move || values.for_each(|v| sender.send(v).unwrap()))
                });
                let received = Vec::from_iter(receiver);
                assert!(matches!(received[..], [0, 1, 2] | [0, 2, 1] | [2, 0, 1]));
                drop(threads);
            });
        }
    });
}

#[test]
fn select_takes_each_ready_arm_in_an_order_that_no_address_decides() {
    static TAKEN: std::sync::Mutex<Vec<usize>> = std::sync::Mutex::new(Vec::new());
    exploring(|| {
        let orders = [false, true].map(|is_reversed| {
            always_passes(move || {
                let mut channels = [(); 3].map(|()| channel::unbounded());
                if is_reversed {
                    channels.reverse();
                }
                (0..3).for_each(|arm| channels[arm].0.send(arm).unwrap());
                let arm = select! {
                    recv(channels[0].1) -> arm => arm,
                    recv(channels[1].1) -> arm => arm,
                    recv(channels[2].1) -> arm => arm,
                };
                TAKEN.lock().unwrap().push(arm.unwrap());
            });
            std::mem::take(&mut *TAKEN.lock().unwrap())
        });
        assert_eq!(orders[0], orders[1]);
        assert_eq!(BTreeSet::from_iter(orders[0].clone()), [0, 1, 2].into());
    });
}
