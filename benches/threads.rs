//! Green threads beside std's, on one core: yield, spawn and join, ping-pong and a contended mutex.

use std::time::{Duration, Instant};

use criterion::Criterion;
use fescue::Runtime;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// The same source for both kinds of thread. Each function does about `operations` operations.
macro_rules! workloads {
    ($module:ident, $root:ident) => {
        mod $module {
            use $root::sync::{Condvar, Mutex};
            use $root::thread::{self, JoinHandle};

            pub const ALL: [(&str, fn(u64)); 4] = [
                ("yield", yields),
                ("spawn_and_join", spawns),
                ("ping_pong", ping_pong),
                ("contended_mutex", contend),
            ];

            fn on_threads(count: u64, body: impl Fn(u64) + Sync) {
                let body: &(dyn Fn(u64) + Sync) = &body;
                thread::scope(|s| (0..count).for_each(|i| drop(s.spawn(move || body(i)))));
            }

            fn yields(operations: u64) {
                on_threads(10, |_| (0..operations.div_ceil(10)).for_each(|_| thread::yield_now()));
            }

            fn spawns(operations: u64) {
                for first in (0..operations).step_by(100) {
                    let batch: Vec<JoinHandle<()>> = (first..operations.min(first + 100))
                        .map(|_| thread::spawn(|| ()))
                        .collect();
                    batch.into_iter().for_each(|handle| handle.join().unwrap());
                }
            }

            fn ping_pong(round_trips: u64) {
                let (turn, changed): (Mutex<u64>, Condvar) = (Mutex::new(0), Condvar::new());
                on_threads(2, |player| {
                    for _ in 0..round_trips {
                        let mut turn = changed
                            .wait_while(turn.lock().unwrap(), |turn| *turn % 2 != player)
                            .unwrap();
                        *turn += 1;
                        drop(turn);
                        changed.notify_one();
                    }
                });
            }

            /// The holder yields now and then, or on one core the lock would never be contended.
            fn contend(operations: u64) {
                let total: Mutex<u64> = Mutex::new(0);
                on_threads(10, |_| {
                    for step in 0..operations.div_ceil(10) {
                        let mut total = total.lock().unwrap();
                        *total += 1;
                        if step % 100 == 0 {
                            thread::yield_now();
                        }
                    }
                });
                assert!(total.into_inner().unwrap() >= operations);
            }
        }
    };
}

workloads!(green, fescue);
workloads!(plain, std);

/// Threads inherit it, so this covers the runtime too.
#[cfg(target_os = "linux")]
fn keep_to_one_core() {
    let mut cores = CpuSet::new();
    cores.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
}

fn timed(workload: fn(u64), operations: u64) -> Duration {
    let start = Instant::now();
    workload(operations);
    start.elapsed()
}

fn main() {
    #[cfg(target_os = "linux")]
    keep_to_one_core();
    let runtime = Runtime::builder().workers(1).build().unwrap();
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for ((name, on_green), (_, on_std)) in green::ALL.into_iter().zip(plain::ALL) {
        let mut group = criterion.benchmark_group(name);
        group.bench_function("fescue", |b| b.iter_custom(|n| runtime.run(|| timed(on_green, n))));
        group.bench_function("std", |b| b.iter_custom(|n| timed(on_std, n)));
    }
    criterion.final_summary();
}
