//! Barriers, one-time initialisation and parking let nobody through early.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use fescue::{park, sync, thread};

use crate::Scenario;
use crate::rng::Rng;
use crate::spawning::{Waiting, run_group};

const THREADS: usize = 5;
const PHASES: usize = 6;

/// `wait` returns whether its caller leads the phase.
fn in_step(rng: &mut Rng, wait: impl Fn(&mut Rng) -> bool + Sync) {
    let (arrivals, leaders): (AtomicUsize, AtomicUsize) = Default::default();
    run_group(rng, THREADS, Waiting::Asleep, |_, rng| {
        for phase in 1..=PHASES {
            rng.perturb();
            arrivals.fetch_add(1, SeqCst);
            leaders.fetch_add(usize::from(wait(rng)), SeqCst);
            assert!(arrivals.load(SeqCst) >= phase * THREADS, "a barrier opened early");
        }
    });
    assert_eq!(leaders.into_inner(), PHASES);
}

fn std_barrier(rng: &mut Rng) {
    let barrier = std::sync::Barrier::new(THREADS);
    in_step(rng, |_| barrier.wait().is_leader());
}

fn own_barrier(rng: &mut Rng) {
    let barrier = sync::Barrier::new(THREADS);
    in_step(rng, |rng| rng.wait(|time| barrier.wait_timeout(time), || barrier.wait()).is_leader());
}

fn once(rng: &mut Rng) {
    let (winner, runs): (OnceLock<usize>, AtomicUsize) = Default::default();
    run_group(rng, THREADS, Waiting::Asleep, |index, rng| {
        winner.get_or_init(|| {
            runs.fetch_add(1, SeqCst);
            thread::sleep(rng.moment());
            index
        });
        assert_eq!(runs.load(SeqCst), 1);
    });
}

/// Passes a turn round a ring of threads, which `pause` until the one before calls `wake`.
fn ring<T: Send + Sync>(
    rng: &mut Rng,
    own_handle: fn() -> T,
    pause: fn(&AtomicU32, u32, &mut Rng),
    wake: fn(&AtomicU32, &T),
) {
    let (turn, handles): (AtomicU32, [OnceLock<T>; THREADS]) = Default::default();
    run_group(rng, THREADS, Waiting::Asleep, |index, rng| {
        handles[index].get_or_init(own_handle);
        for own in (index as u32..).step_by(THREADS).take(PHASES) {
            let seen = || Some(turn.load(SeqCst)).filter(|&now| now != own);
            while let Some(now) = seen() {
                pause(&turn, now, rng);
            }
            rng.perturb();
            assert_eq!(turn.fetch_add(1, SeqCst), own);
            wake(&turn, handles[(index + 1) % THREADS].wait());
        }
    });
}

/// A scenario for a module with std's `current`, `park` and `unpark`.
macro_rules! token {
    ($($module:ident)::+) => {
        (stringify!($($module)::+::park), |rng| {
            use $($module)::+::{current, park, park_timeout};
            let pause = |_: &AtomicU32, _: u32, rng: &mut Rng| {
                if rng.one_in(2) { park_timeout(rng.moment()) } else { park() }
            };
            // The last may name a thread that has ended, which is allowed.
            ring(rng, current, pause, |_, next| next.unpark());
        })
    };
}

fn by_address(rng: &mut Rng) {
    let pause = |turn: &AtomicU32, seen: u32, rng: &mut Rng| {
        park::wait_timeout(turn, seen, rng.moment());
        park::wait(turn, seen);
    };
    ring(rng, || (), pause, |turn, ()| _ = park::wake(turn, usize::MAX));
}

pub const SCENARIOS: &[Scenario] = &[
    ("std's Barrier", std_barrier),
    ("Barrier", own_barrier),
    ("OnceLock", once),
    token!(std::thread),
    token!(fescue::thread),
    ("park::wait", by_address),
];
