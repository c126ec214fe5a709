//! The arithmetic that keeps a thread busy, and the counter that shows its progress.
//!
//! Work is a calibrated number of iterations. Spinning on the clock would count the time for which
//! a thread is preempted as work done.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

static ITERATIONS_PER_MILLI: AtomicU64 = AtomicU64::new(0);

fn iterate(count: u64) {
    black_box((0..black_box(count)).fold(1u64, |x, i| (x ^ (x >> 7)).wrapping_mul(31) ^ i));
}

/// Must precede any work. The fastest trial counts, as it was disturbed least.
pub fn calibrate() {
    const ITERATIONS: u64 = 200_000;
    let trial = |_| {
        let start = Instant::now();
        iterate(ITERATIONS);
        start.elapsed().as_nanos() as u64
    };
    let nanos = (0..10).map(trial).min().unwrap();
    ITERATIONS_PER_MILLI.store(ITERATIONS * 1_000_000 / nanos, Relaxed);
}

/// The steps of one busy thread. It is aligned so that no two share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct Progress(AtomicU64);

impl Progress {
    /// Counts a step, and then computes for about `micros`.
    pub fn step(&self, micros: u64) {
        self.0.fetch_add(1, Relaxed);
        iterate(micros * ITERATIONS_PER_MILLI.load(Relaxed) / 1000);
    }

    pub fn steps(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
