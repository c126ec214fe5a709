//! Many green threads, made by `std::thread`, that are all alive at once.

use std::sync::Barrier;
use std::thread::{self, Builder};

/// How many threads use a crate, unless its row says otherwise.
pub const THREADS: usize = 2_000;

#[track_caller]
pub fn assert_green() {
    assert!(fescue::thread::is_green(), "{:?} is an OS thread", thread::current());
}

pub fn name_of(number: usize) -> String {
    format!("thread-{number}")
}

/// Gives each of [`THREADS`] threads its number.
pub fn run(work: impl Fn(usize) + Sync) {
    run_with(THREADS, work);
}

/// No thread starts its work until all exist, and none ends until all have done theirs.
pub fn run_with(count: usize, work: impl Fn(usize) + Sync) {
    let (all_here, work) = (&Barrier::new(count), &work);
    thread::scope(|s| {
        for number in 0..count {
            let live = move || {
                assert_green();
                all_here.wait();
                work(number);
                all_here.wait();
            };
            Builder::new().name(name_of(number)).spawn_scoped(s, live).unwrap();
        }
    });
}
