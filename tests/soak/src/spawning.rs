//! Runs the threads of a scenario, in a mix of kinds, priorities and stack sizes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fescue::thread::{self, Builder, Priority};

use crate::rng::Rng;

const PRIORITIES: [Priority; 5] =
    [Priority::Lowest, Priority::Low, Priority::Normal, Priority::High, Priority::Highest];

static SPAWNED: AtomicU64 = AtomicU64::new(0);

/// How the threads of a group wait for each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiting {
    Asleep,
    /// They keep one priority: an urgent spinner would leave the holder one slice in a thousand.
    Spinning,
}

pub fn spawned() -> u64 {
    SPAWNED.load(Relaxed)
}

pub fn builder(rng: &mut Rng) -> Builder {
    SPAWNED.fetch_add(1, Relaxed);
    Builder::new().stack_size(rng.choose(&[128 << 10, 256 << 10, 2 << 20]))
}

/// Runs `each` on `count` threads at once, and gives each its index and a generator of its own.
pub fn run_group(
    rng: &mut Rng,
    count: usize,
    waiting: Waiting,
    each: impl Fn(usize, &mut Rng) + Sync,
) {
    let has_priorities = waiting == Waiting::Asleep && rng.one_in(6);
    let each: &(dyn Fn(usize, &mut Rng) + Sync) = &each;
    thread::scope(|scope| {
        for index in 0..count {
            let priority = if has_priorities { rng.choose(&PRIORITIES) } else { Priority::Normal };
            let (wants_os_thread, mut own): (bool, Rng) = (rng.one_in(40), rng.split());
            let mut body = move || each(index, &mut own);
            let main = move || match wants_os_thread {
                true => std::thread::scope(|s| drop(s.spawn(body))),
                false => body(),
            };
            let started = builder(rng).priority(priority).spawn_scoped(scope, main).unwrap();
            if has_priorities && rng.one_in(3) {
                started.thread().set_priority(rng.choose(&PRIORITIES));
            }
        }
    });
}
