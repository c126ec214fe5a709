//! Fork-join with 20 µs leaves, on more and more workers.

use std::hint::black_box;

use fescue::Runtime;
use fescue::thread;

use super::{Section, median_of_five, medians_by_turns, nanos_each};

pub const SPREAD: Section = Section {
    name: "spread",
    heading: "Workers | ms | speed-up over one worker",
    cases: &["2", "16", "64"],
    measure: spread,
};

const DEPTH: u32 = 14;
const LEAF_NANOS: f64 = 20_000.0;

fn leaf(steps: u64) -> u64 {
    black_box(
        (0..black_box(steps)).fold(1, |x: u64, i| (x ^ (x >> 7)).wrapping_mul(31).wrapping_add(i)),
    );
    1
}

fn tree(depth: u32, steps: u64) -> u64 {
    if depth == 0 {
        return leaf(steps);
    }
    let other = thread::spawn(move || tree(depth - 1, steps));
    tree(depth - 1, steps) + other.join().unwrap()
}

fn spread(case: &str) -> Vec<String> {
    let steps = (LEAF_NANOS / median_of_five(|| nanos_each(1 << 22, || _ = leaf(1 << 22)))) as u64;
    let [alone, together]: [Runtime; 2] = [1, case.parse().unwrap()]
        .map(|workers| Runtime::builder().workers(workers).build().unwrap());
    let time = |runtime: &Runtime| -> f64 {
        nanos_each(1_000_000, || assert_eq!(runtime.run(|| tree(DEPTH, steps)), 1 << DEPTH))
    };
    let [one, many] = medians_by_turns([&mut || time(&alone), &mut || time(&together)]);
    vec![format!("{many:.0}"), format!("{:.2}", one / many)]
}
