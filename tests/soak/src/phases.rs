//! Barriers, one-time initialisation and parking let nobody through early.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use fescue::{park, sync, thread};

use crate::Scenario;
use crate::crowd::{Waiting, crowd};
use crate::dice::Dice;

const THREADS: usize = 5;
const PHASES: usize = 6;

/// `wait` returns whether its caller leads the phase.
fn in_step(dice: &mut Dice, wait: impl Fn(&mut Dice) -> bool + Sync) {
    let (arrivals, leaders): (AtomicUsize, AtomicUsize) = Default::default();
    crowd(dice, THREADS, Waiting::Asleep, |_, dice| {
        for phase in 1..=PHASES {
            dice.dawdle();
            arrivals.fetch_add(1, SeqCst);
            leaders.fetch_add(usize::from(wait(dice)), SeqCst);
            assert!(arrivals.load(SeqCst) >= phase * THREADS, "a barrier opened early");
        }
    });
    assert_eq!(leaders.into_inner(), PHASES);
}

fn std_barrier(dice: &mut Dice) {
    let barrier = std::sync::Barrier::new(THREADS);
    in_step(dice, |_| barrier.wait().is_leader());
}

fn own_barrier(dice: &mut Dice) {
    let barrier = sync::Barrier::new(THREADS);
    in_step(dice, |dice| {
        dice.wait(|time| barrier.wait_timeout(time), || barrier.wait()).is_leader()
    });
}

fn once(dice: &mut Dice) {
    let (winner, runs): (OnceLock<usize>, AtomicUsize) = Default::default();
    crowd(dice, THREADS, Waiting::Asleep, |index, dice| {
        winner.get_or_init(|| {
            runs.fetch_add(1, SeqCst);
            thread::sleep(dice.moment());
            index
        });
        assert_eq!(runs.load(SeqCst), 1);
    });
}

/// Passes a turn round a ring of threads, which `pause` until the one before calls `wake`.
fn ring<T: Send + Sync>(
    dice: &mut Dice,
    own_handle: fn() -> T,
    pause: fn(&AtomicU32, u32, &mut Dice),
    wake: fn(&AtomicU32, &T),
) {
    let (turn, handles): (AtomicU32, [OnceLock<T>; THREADS]) = Default::default();
    crowd(dice, THREADS, Waiting::Asleep, |seat, dice| {
        handles[seat].get_or_init(own_handle);
        for own in (seat as u32..).step_by(THREADS).take(PHASES) {
            let seen = || Some(turn.load(SeqCst)).filter(|&now| now != own);
            while let Some(now) = seen() {
                pause(&turn, now, dice);
            }
            dice.dawdle();
            assert_eq!(turn.fetch_add(1, SeqCst), own);
            wake(&turn, handles[(seat + 1) % THREADS].wait());
        }
    });
}

/// A scenario for a module with std's `current`, `park` and `unpark`.
macro_rules! token {
    ($($module:ident)::+) => {
        (stringify!($($module)::+::park), |dice| {
            use $($module)::+::{current, park, park_timeout};
            let pause = |_: &AtomicU32, _: u32, dice: &mut Dice| {
                if dice.one_in(2) { park_timeout(dice.moment()) } else { park() }
            };
            // The last may name a thread that has ended, which is allowed.
            ring(dice, current, pause, |_, next| next.unpark());
        })
    };
}

fn by_address(dice: &mut Dice) {
    let pause = |turn: &AtomicU32, seen: u32, dice: &mut Dice| {
        park::wait_timeout(turn, seen, dice.moment());
        park::wait(turn, seen);
    };
    ring(dice, || (), pause, |turn, ()| _ = park::wake(turn, usize::MAX));
}

pub const SCENARIOS: &[Scenario] = &[
    ("std's Barrier", std_barrier),
    ("Barrier", own_barrier),
    ("OnceLock", once),
    token!(std::thread),
    token!(fescue::thread),
    ("park::wait", by_address),
];
