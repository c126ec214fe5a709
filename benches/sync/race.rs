//! Runs threads against each other for a fixed time, and reports the time for one operation.
//!
//! A fixed amount of work would not do. Given little, each thread finishes before the next starts;
//! given much, a fair spin lock with many threads takes hours.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use criterion::measurement::{Measurement, ValueFormatter, WallTime};
use criterion::{BenchmarkGroup, Criterion, SamplingMode};
use fescue::Runtime;
use fescue::sync::Barrier;

/// Fixed, so that "contended" and "crowded" mean the same on every machine.
pub const WORKERS: usize = 2;
/// Long enough for every thread of the "crowded" groups to have a slice.
const WINDOW: Duration = Duration::from_millis(25);

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Runtime::builder().workers(WORKERS).build().expect("a runtime"));

pub type Bench = Criterion<Nanoseconds>;
/// One thread's part. It works until the flag is raised, and returns how much it did before that.
pub type Job<'a> = Box<dyn FnOnce(&Stop) -> u64 + Send + 'a>;

#[derive(Clone, Copy)]
pub enum On {
    Green,
    Os,
}

/// On a cache line of its own, since every thread reads it all the time.
#[derive(Default)]
#[repr(align(128))]
pub struct Stop(AtomicBool);

impl Stop {
    pub fn raised(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// A job that repeats `operation`, passing it a count of its calls.
pub fn repeat<'a>(mut operation: impl FnMut(u64) + Send + 'a) -> Job<'a> {
    Box::new(move |stop| {
        let mut done = 0;
        loop {
            operation(done);
            if stop.raised() {
                return done;
            }
            done += 1;
        }
    })
}

pub struct Group<'a>(BenchmarkGroup<'a, Nanoseconds>);

impl<'a> Group<'a> {
    pub fn new(bench: &'a mut Bench, name: &str) -> Self {
        let mut group = bench.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        Self(group)
    }

    pub fn race<'j>(&mut self, name: &str, on: On, jobs: impl Fn() -> Vec<Job<'j>>) {
        let name = match on {
            On::Green => name.to_owned(),
            On::Os => format!("{name} (OS threads)"),
        };
        self.0.bench_function(name, |bencher| {
            bencher.iter_custom(|iterations| race(on, jobs()) * iterations as f64);
        });
    }

    /// Has `threads` threads repeat `operation`. Their counts start far apart.
    pub fn share(&mut self, name: &str, on: On, threads: u64, operation: impl Fn(u64) + Sync) {
        let operation = &operation;
        let job = |thread: u64| repeat(move |n| operation((thread << 32) + n));
        self.race(name, on, || (0..threads).map(job).collect());
    }
}

fn race(on: On, jobs: Vec<Job<'_>>) -> f64 {
    let barrier = Barrier::new(jobs.len() + 1);
    let (stop, done): (Stop, AtomicU64) = Default::default();
    let run = |job: Job<'_>| {
        barrier.wait();
        barrier.wait();
        done.fetch_add(job(&stop), Relaxed);
    };
    let elapsed = std::thread::scope(|os| {
        match on {
            On::Os => jobs.into_iter().for_each(|job| _ = os.spawn(|| run(job))),
            On::Green => _ = os.spawn(|| RUNTIME.run(|| on_green_threads(jobs, &run))),
        }
        // Once to know that every thread exists, and once more to let them go.
        barrier.wait();
        let start = Instant::now();
        barrier.wait();
        std::thread::sleep(WINDOW);
        stop.0.store(true, Relaxed);
        start.elapsed()
    });
    elapsed.as_nanos() as f64 / done.into_inner().max(1) as f64
}

fn on_green_threads<'a>(jobs: Vec<Job<'a>>, run: &(impl Fn(Job<'a>) + Sync)) {
    fescue::thread::scope(|green| {
        jobs.into_iter().for_each(|job| _ = green.spawn(|| run(job)));
    });
}

/// Wall time that keeps fractions of a nanosecond, which a `Duration` would round away.
pub struct Nanoseconds;

impl Measurement for Nanoseconds {
    type Intermediate = Instant;
    type Value = f64;

    fn start(&self) -> Instant {
        Instant::now()
    }

    fn end(&self, start: Instant) -> f64 {
        start.elapsed().as_nanos() as f64
    }

    fn add(&self, first: &f64, second: &f64) -> f64 {
        first + second
    }

    fn zero(&self) -> f64 {
        0.0
    }

    fn to_f64(&self, value: &f64) -> f64 {
        *value
    }

    fn formatter(&self) -> &dyn ValueFormatter {
        WallTime.formatter()
    }
}
