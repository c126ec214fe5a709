//! Measures the figures in docs/compatibility.md: what blocking, allocators and libraries cost.

#[path = "../src/allocator.rs"]
mod allocator;

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use fescue::Runtime;
use fescue::thread::{self};

const PARKED: usize = 5_000;

/// Keeps the worker asleep in the kernel, in a call that is not hooked.
fn block_for(micros: i64) {
    let mut left =
        libc::timespec { tv_sec: micros / 1_000_000, tv_nsec: micros % 1_000_000 * 1_000 };
    // SAFETY: both pointers are to our own time.
    while unsafe { libc::syscall(libc::SYS_nanosleep, &raw mut left, &raw mut left) } != 0 {}
}

fn resident_kib() -> usize {
    let figures = std::fs::read_to_string("/proc/self/statm").unwrap();
    figures.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4
}

fn memory_per_thread() {
    let (all_here, before) = (Barrier::new(PARKED + 1), resident_kib());
    thread::scope(|scope| {
        for _ in 0..PARKED {
            scope.spawn(|| (black_box(vec![1u8; 100]), all_here.wait(), all_here.wait()));
        }
        all_here.wait();
        let each = (resident_kib() - before) / PARKED;
        println!("a parked thread that has allocated, with {}: {each} KiB", allocator::NAME);
        all_here.wait();
    });
}

fn wait_behind_a_blocked_worker() {
    wait_behind("an unknown call", || block_for(10_000));
    wait_behind("thread::blocking", || thread::blocking(|| block_for(10_000)));
}

fn wait_behind(what: &str, block: fn()) {
    let wait_once = |_: usize| -> Duration {
        // Leaves the worker that was replaced last time, or the spare would run the next at once.
        thread::yield_now();
        let next = thread::spawn(Instant::now);
        let start = Instant::now();
        block();
        next.join().unwrap().saturating_duration_since(start)
    };
    let mut waits: Vec<Duration> = (0..200).map(wait_once).collect();
    waits.sort();
    println!("the wait behind {what}: {:?} median, {:?} at 90%", waits[100], waits[180]);
}

fn a_hundred_block() {
    let start = Instant::now();
    thread::scope(|scope| {
        (0..100).for_each(|_| drop(scope.spawn(|| block_for(1_000_000))));
    });
    println!("100 threads that each block for a second: {:?}", start.elapsed());
}

/// Run it again with a library that has thread-locals in `LD_PRELOAD`, for what that adds.
fn spawn_and_join() {
    let time_batch = |_| {
        let start = Instant::now();
        [(); 100].map(|()| thread::spawn(|| ())).into_iter().for_each(|one| one.join().unwrap());
        start.elapsed() / 100
    };
    let mut times: Vec<Duration> = (0..2000).map(time_batch).collect();
    times.sort();
    println!("a spawn and join, in batches of 100: {:?} median", times[1000]);
}

fn main() {
    for measure in
        [memory_per_thread, wait_behind_a_blocked_worker, a_hundred_block, spawn_and_join]
    {
        Runtime::builder().workers(1).build().unwrap().run(measure);
    }
}
