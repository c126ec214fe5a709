//! The latency benchmark on std's threads.

#[path = "../../../latency/plan.rs"]
mod plan;
#[path = "../../../latency/probes.rs"]
mod probes;
#[path = "../../../latency/threads.rs"]
mod threads;
#[path = "../../../latency/trial.rs"]
mod trial;
#[path = "../../../latency/work.rs"]
mod work;

mod api {
    pub use std::thread::{sleep, spawn, yield_now};

    /// The kernel, which needs no handle.
    pub struct Runtime;

    impl Runtime {
        pub fn spawn(&self, body: impl FnOnce() + Send + 'static) {
            spawn(body);
        }
    }
}

fn main() {
    let arguments = plan::Arguments::of_process();
    let (cores, workers) = (std::thread::available_parallelism().unwrap().get(), arguments.workers);
    if cores > workers {
        eprintln!("std uses all {cores} cores; confine it with `taskset -c 0-{}`", workers - 1);
    }
    trial::run(&api::Runtime, &arguments)
}
