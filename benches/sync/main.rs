//! Compares the locks, channels and collections of `fescue::sync` with each other, and with those
//! of std, parking_lot and crossbeam. Every figure is wall time for one operation, over all threads.
//!
//! `cargo bench --bench sync`, or a part of it: `cargo bench --bench sync -- lock/crowded`.

mod channels;
mod collections;
mod locks;
mod race;

use std::time::Duration;

use criterion::Criterion;

use race::Nanoseconds;

fn main() {
    // Each sample is one race of a fixed length, so the warm-up is one race too.
    let mut bench = Criterion::default()
        .with_measurement(Nanoseconds)
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(1))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    locks::mutexes(&mut bench);
    locks::rwlocks(&mut bench);
    channels::by_capacity(&mut bench);
    collections::counters(&mut bench);
    collections::lists(&mut bench);
    collections::queues(&mut bench);
    collections::tables(&mut bench);
    bench.final_summary();
}
