//! The source of every choice, and the small disturbances that are chosen most often.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::hint::black_box;
use std::time::{Duration, Instant};

use fescue::thread;

pub struct Rng(DefaultHasher);

impl Rng {
    pub fn new(seed: u64) -> Rng {
        let mut state = DefaultHasher::new();
        seed.hash(&mut state);
        Rng(state)
    }

    fn next_u64(&mut self) -> u64 {
        self.0.write_u8(0);
        self.0.finish()
    }

    /// A generator for another thread, whose draws do not affect ours.
    pub fn split(&mut self) -> Rng {
        Rng::new(self.next_u64())
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.next_u64() as usize % limit
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn choose<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Up to a few slices, so that as a timeout it races with what is waited for.
    pub fn moment(&mut self) -> Duration {
        Duration::from_micros(self.below(200).saturating_sub(20) as u64)
    }

    /// Gets something by a timed wait, or else by an untimed one.
    pub fn wait<T>(
        &mut self,
        timed: impl FnOnce(Duration) -> Option<T>,
        untimed: impl FnOnce() -> T,
    ) -> T {
        self.one_in(2).then(|| timed(self.moment())).flatten().unwrap_or_else(untimed)
    }

    /// Does nothing, or something that may cost the thread its worker.
    pub fn perturb(&mut self) {
        let (start, moment) = (Instant::now(), self.moment());
        match self.below(12) {
            0 | 1 => while start.elapsed() < moment {},
            2 => thread::yield_now(),
            3 => {
                thread::sleep(moment);
                assert!(start.elapsed() >= moment, "a sleep ended early");
            }
            4 | 5 => {
                let filling = self.next_u64() as u8;
                let size = 1 << self.below(18);
                let block = black_box(vec![filling; size]);
                assert_eq!((block[0], block[size - 1]), (filling, filling));
            }
            _ => {}
        }
    }
}
