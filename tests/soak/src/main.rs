//! Mixes spawning, panics, timeouts, blocking calls, priorities and every lock under short slices.
//!
//! Several drivers each run one scenario after another, chosen by the seed. A scenario checks its
//! own invariants. The seed repeats the choices, though not the timing. Beside them, an OS thread
//! checks that no ready thread starves.

mod allocator;
mod blocking;
mod c_library;
mod cancellation;
mod collections;
mod exclusion;
mod fairness;
mod messages;
mod options;
mod phases;
mod rng;
mod spawning;
mod threads;
mod watchdog;

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fescue::Runtime;
use fescue::thread::JoinHandle;

use crate::options::{Options, USAGE};
use crate::rng::Rng;
use crate::watchdog::Progress;

const SLICE: Duration = Duration::from_micros(50);
const DRIVERS: usize = 8;

/// A name, and a function that panics if an invariant breaks.
type Scenario = (&'static str, fn(&mut Rng));

const FAMILIES: [&[Scenario]; 8] = [
    blocking::SCENARIOS,
    c_library::SCENARIOS,
    cancellation::SCENARIOS,
    collections::SCENARIOS,
    exclusion::SCENARIOS,
    messages::SCENARIOS,
    phases::SCENARIOS,
    threads::SCENARIOS,
];

/// The last is that of the check of fairness.
static PROGRESS: [Progress; DRIVERS + 1] = [const { Progress::new() }; DRIVERS + 1];
static COMPLETED: AtomicU64 = AtomicU64::new(0);

fn drive(progress: &Progress, mut rng: Rng, start: Instant, length: Duration) {
    while start.elapsed() < length {
        // Not before, since a library with thread-locals changes how stacks are reused for good.
        if start.elapsed() > length / 2 {
            c_library::open();
        }
        let family = rng.choose(&FAMILIES);
        let scenario = &family[rng.below(family.len())];
        progress.begin(&scenario.0);
        scenario.1(&mut rng.split());
        COMPLETED.fetch_add(1, Relaxed);
    }
    progress.end();
}

fn soak(Options { seed, seconds, workers }: Options) -> std::io::Result<()> {
    let runtime = Runtime::builder().workers(workers).slice(SLICE).build()?;
    println!("soak --seed {seed} --seconds {seconds} --workers {workers}");
    println!("with {}, on {}", allocator::NAME, fescue::backend()?);
    watchdog::fail_on_panic(seed);
    let (mut rng, start) = (Rng::new(seed), Instant::now());
    let start_driver = move |progress: &'static Progress| -> JoinHandle<()> {
        let rng = rng.split();
        fescue::thread::spawn(move || drive(progress, rng, start, Duration::from_secs(seconds)))
    };
    runtime.spawn(move || PROGRESS[..DRIVERS].iter().map(start_driver).for_each(drop));
    std::thread::scope(|s| {
        s.spawn(|| {
            let progress = &PROGRESS[DRIVERS];
            fairness::check_until(
                &runtime,
                workers,
                progress,
                start + Duration::from_secs(seconds),
            );
            fairness::check_alone(&runtime, workers, progress);
            progress.end();
        });
        watchdog::fail_on_stall(seed, &PROGRESS);
    });
    assert_eq!(
        runtime.shutdown_timeout(watchdog::STALL_LIMIT).len(),
        0,
        "threads were left behind"
    );
    threads::assert_all_tokens_dropped();
    println!("clean: {} scenarios and {} threads", COMPLETED.load(Relaxed), spawning::spawned());
    Ok(())
}

fn main() -> ExitCode {
    let Some(options) = Options::parse(std::env::args().skip(1)) else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    soak(options).map_or_else(
        |error| {
            eprintln!("soak: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
