//! The strategies that draw schedules at random.

use super::{Move, MoveKind, Strategy};

/// A possible spurious wake-up is taken about once in this many chances, so that the one that a
/// schedule may have does not always come first.
const SPURIOUS_ODDS: usize = 16;

/// SplitMix64.
#[derive(Clone, Debug)]
struct Rng(u64);

impl Rng {
    fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.next_u64()) * bound as u128) >> 64) as usize
    }

    /// Now and then `Ok` with the index of a spurious wake-up. Otherwise `Err` with the number of
    /// ordinary moves, which come first.
    fn spurious_or_count(&mut self, moves: &[Move]) -> Result<usize, usize> {
        let ordinary =
            moves.iter().take_while(|candidate| candidate.kind != MoveKind::SpuriousWakeUp).count();
        if ordinary < moves.len() && self.below(SPURIOUS_ODDS) == 0 {
            return Ok(ordinary + self.below(moves.len() - ordinary));
        }
        Err(ordinary)
    }
}

fn count_down(left: &mut u64) -> bool {
    left.checked_sub(1).map(|fewer| *left = fewer).is_some()
}

/// Picks any thread at each step, with equal odds.
#[derive(Clone, Debug)]
pub struct Random {
    rng: Rng,
    left: u64,
}

impl Random {
    /// The same `seed` gives the same schedules.
    #[must_use]
    pub fn new(seed: u64, schedules: u64) -> Random {
        Random { rng: Rng(seed), left: schedules }
    }
}

impl Strategy for Random {
    fn next_schedule(&mut self) -> bool {
        count_down(&mut self.left)
    }

    fn choose(&mut self, moves: &[Move]) -> Option<usize> {
        Some(self.rng.spurious_or_count(moves).unwrap_or_else(|ordinary| self.rng.below(ordinary)))
    }
}

/// Probabilistic concurrency testing, after Burckhardt, Kothari, Musuvathi and Nagarakatte.
///
/// Threads get random ranks, the highest runs, and at a few random steps it drops to the bottom.
/// That finds bugs that need one thread to stay out of the way for long, which [`Random`] rarely does.
#[derive(Clone, Debug)]
pub struct Pct {
    rng: Rng,
    left: u64,
    depth: usize,
    priorities: Vec<u64>,
    /// The steps at which the thread of the highest priority drops to the lowest.
    change_points: Vec<usize>,
    step: usize,
    /// The most steps that a schedule has had, over which the change points are spread.
    longest: usize,
}

/// Every initial priority is at least this, and every priority after a change point is below it.
const LOWEST_INITIAL_PRIORITY: u64 = 1 << 63;

/// Far more than any bug needs.
const MAX_DEPTH: usize = 1024;

impl Pct {
    /// Looks for bugs that need up to `depth` events in a given order; 3 is a common choice.
    #[must_use]
    pub fn new(seed: u64, depth: usize, schedules: u64) -> Pct {
        let depth = depth.min(MAX_DEPTH);
        Pct {
            rng: Rng(seed),
            left: schedules,
            depth,
            priorities: Vec::new(),
            change_points: Vec::new(),
            step: 0,
            longest: 1,
        }
    }

    fn highest(&mut self, moves: &[Move]) -> usize {
        let threads = moves.iter().map(|candidate| candidate.thread + 1).max().unwrap_or(0);
        while self.priorities.len() < threads {
            self.priorities.push(self.rng.next_u64() | LOWEST_INITIAL_PRIORITY);
        }
        (0..moves.len()).max_by_key(|&index| self.priorities[moves[index].thread]).unwrap_or(0)
    }
}

impl Strategy for Pct {
    fn next_schedule(&mut self) -> bool {
        self.longest = self.longest.max(std::mem::take(&mut self.step));
        self.priorities.clear();
        self.change_points = (1..self.depth).map(|_| 1 + self.rng.below(self.longest)).collect();
        count_down(&mut self.left)
    }

    fn choose(&mut self, moves: &[Move]) -> Option<usize> {
        if moves[0].kind == MoveKind::Alternative {
            return Some(self.rng.below(moves.len()));
        }
        self.step += 1;
        Some(self.rng.spurious_or_count(moves).unwrap_or_else(|ordinary| {
            if self.change_points.contains(&self.step) {
                let top = self.highest(&moves[..ordinary]);
                self.priorities[moves[top].thread] = LOWEST_INITIAL_PRIORITY - self.step as u64;
            }
            self.highest(&moves[..ordinary])
        }))
    }
}
