//! The default strategy: exhaustive while that is cheap, and then samples.

use super::{Coverage, Exhaustive, Move, Pct, Random, Strategy};

/// These keep a test of a few threads to a second or two without optimisation.
const EXHAUSTIVE_SCHEDULES: u64 = 4_000;
const SAMPLED_SCHEDULES: u64 = 1_000;
const PCT_DEPTH: usize = 3;

/// Fixed, so that a test that passes today passes tomorrow.
const SEED: u64 = 1;

/// Beyond this bound it is cheaper to drop it than to raise it step by step, repeating all before.
const LAST_BOUND: usize = 3;

/// Raises the bound on preemptions from zero, so that the first failure found is a simple one.
pub(in crate::explore) struct DefaultStrategy {
    current: Box<dyn Strategy>,
    /// `None` once the sampling has begun.
    bound: Option<usize>,
    budget: u64,
    samplers: Vec<Box<dyn Strategy>>,
    coverage: Coverage,
}

impl DefaultStrategy {
    pub(in crate::explore) fn new() -> DefaultStrategy {
        DefaultStrategy {
            current: Box::new(Exhaustive::up_to(0)),
            bound: Some(0),
            budget: EXHAUSTIVE_SCHEDULES,
            samplers: vec![
                Box::new(Random::new(SEED, SAMPLED_SCHEDULES)),
                Box::new(Pct::new(SEED, PCT_DEPTH, SAMPLED_SCHEDULES)),
            ],
            coverage: Coverage::Sample,
        }
    }
}

impl Strategy for DefaultStrategy {
    fn next_schedule(&mut self) -> bool {
        loop {
            let may_go_on = self.bound.is_none() || self.budget > 0;
            if may_go_on && self.current.next_schedule() {
                self.budget = self.budget.saturating_sub(1);
                return true;
            }
            self.current = match self.bound.take().filter(|_| may_go_on) {
                Some(bound) => {
                    self.coverage = self.current.coverage();
                    if self.coverage == Coverage::All {
                        return false;
                    }
                    let next = if bound < LAST_BOUND { bound + 1 } else { usize::MAX };
                    self.bound = Some(next);
                    Box::new(Exhaustive::up_to(next))
                }
                None => match self.samplers.pop() {
                    Some(sampler) => sampler,
                    None => return false,
                },
            };
        }
    }

    fn choose(&mut self, moves: &[Move]) -> Option<usize> {
        self.current.choose(moves)
    }

    fn coverage(&self) -> Coverage {
        self.coverage
    }
}
