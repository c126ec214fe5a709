//! No ready thread is passed over without bound.
//!
//! An OS thread adds busy threads to whatever the drivers run, and makes a probe ready in each way
//! that there is. The measure is the work of those threads, which have the probe's priority. Time
//! that goes to other processes, or to more urgent threads, therefore counts for nothing.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use fescue::{Runtime, park, thread};

use crate::watchdog::Progress;

const UNIT: Duration = Duration::from_micros(10);

/// The units that may go before a ready probe. A fair wait is far shorter, but the
/// kernel may stop the worker that has the probe while the others go on.
const LIMIT: usize = 400_000;

/// More workers than this get no more busy threads, or a round would take seconds on a few cores.
const MOST_WORKERS: usize = 2;

/// After each round the drivers are left alone for this many times its length.
const REST: u32 = 4;

/// Well under what the watchdog takes for a stall.
const LONGEST_REST: Duration = Duration::from_secs(5);

/// What the threads of one round share.
#[derive(Default)]
struct Round {
    units: AtomicUsize,
    is_over: AtomicBool,
    /// Asks the next busy thread to wake the probe.
    wants_wake: AtomicBool,
    /// The probe waits here until it is 1.
    signal: AtomicU32,
    /// How many of `CAUSES` the probe has run after.
    steps: AtomicUsize,
}

impl Round {
    /// Does one unit of work, and returns whether to go on.
    fn work(&self) -> bool {
        let start = Instant::now();
        while start.elapsed() < UNIT {}
        self.units.fetch_add(1, SeqCst);
        if self.wants_wake.swap(false, SeqCst) {
            self.wake_probe();
        }
        !self.is_over.load(SeqCst)
    }

    fn wake_probe(&self) {
        self.signal.store(1, SeqCst);
        park::wake(&self.signal, 1);
    }

    fn wait_for_wake(&self) {
        while self.signal.swap(0, SeqCst) == 0 {
            park::wait(&self.signal, 0);
        }
    }
}

/// A name, how many to start for each worker, and a thread that stays busy until the round is over.
type Shape = (&'static str, usize, fn(Arc<Round>));

const SHAPES: [Shape; 6] = [
    ("spawn chains", 200, spawn_chain),
    ("spinners", 20, |round| while round.work() {}),
    ("yielders", 100, |round| repeat(&round, thread::yield_now)),
    ("nappers", 50, |round| repeat(&round, || thread::sleep(Duration::from_micros(1)))),
    ("loops of spawn and join", 60, |round| {
        repeat(&round, || thread::spawn(|| ()).join().unwrap())
    }),
    ("pairs", 100, pair),
];

fn repeat(round: &Round, between: impl Fn()) {
    while round.work() {
        between();
    }
}

fn spawn_chain(round: Arc<Round>) {
    if round.work() {
        thread::spawn(|| spawn_chain(round));
    }
}

fn pair(round: Arc<Round>) {
    let ((ping, pings), (pong, pongs)) = (mpsc::channel(), mpsc::channel());
    thread::spawn(move || pings.iter().try_for_each(|()| pong.send(())));
    repeat(&round, || {
        ping.send(()).unwrap();
        pongs.recv().unwrap();
    });
}

/// A name, what the probe does to wait, and what the OS thread does to end the wait.
type Cause = (&'static str, fn(&Round, &UnixStream), fn(&Round, &UnixStream));

const CAUSES: [Cause; 7] = [
    ("a spawn from outside", |_, _| (), |_, _| ()),
    ("a timer", |_, _| thread::sleep(Duration::from_micros(100)), |_, _| ()),
    (
        "a socket",
        |_, mut far| far.read_exact(&mut [0]).unwrap(),
        |_, mut near| near.write_all(&[0]).unwrap(),
    ),
    ("an OS thread", |round, _| round.wait_for_wake(), |round, _| round.wake_probe()),
    (
        "a green thread",
        |round, _| round.wait_for_wake(),
        |round, _| round.wants_wake.store(true, SeqCst),
    ),
    ("a yield", |_, _| thread::yield_now(), |_, _| ()),
    ("a spawn and a join", |_, _| thread::spawn(|| ()).join().unwrap(), |_, _| ()),
];

fn pause() {
    std::thread::sleep(Duration::from_micros(500));
}

fn probe_beside(runtime: &Runtime, workers: usize, &(name, count, busy): &Shape) {
    let count = count * workers.min(MOST_WORKERS);
    let round: Arc<Round> = Arc::default();
    let shared = Arc::clone(&round);
    runtime.spawn(move || {
        for round in std::iter::repeat_n(shared, count) {
            thread::spawn(move || busy(round));
        }
    });
    while round.units.load(SeqCst) < 10 * count {
        pause();
    }
    let ((near, far), shared) = (UnixStream::pair().unwrap(), Arc::clone(&round));
    runtime.spawn(move || {
        for (_, wait, _) in CAUSES {
            wait(&shared, &far);
            shared.steps.fetch_add(1, SeqCst);
        }
    });
    for (step, (cause, _, end_wait)) in CAUSES.into_iter().enumerate() {
        end_wait(&round, &near);
        let before = round.units.load(SeqCst);
        // The count is read first, so that a delay of this thread is not held against the probe.
        while let passed = round.units.load(SeqCst) - before
            && round.steps.load(SeqCst) <= step
        {
            assert!(
                passed < LIMIT,
                "{name} did {passed} units ahead of a thread readied by {cause}"
            );
            pause();
        }
    }
    round.is_over.store(true, SeqCst);
    while Arc::strong_count(&round) > 1 {
        pause();
    }
}

/// Probes beside each shape alone, since other threads can break up a pattern that starves.
pub fn check_alone(runtime: &Runtime, workers: usize, progress: &Progress) {
    for shape in shapes() {
        progress.begin(&shape.0);
        probe_beside(runtime, workers, shape);
    }
}

/// Probes beside the drivers and one shape after another, until `end`.
pub fn check_until(runtime: &Runtime, workers: usize, progress: &Progress, end: Instant) {
    for shape in shapes().iter().cycle().take_while(|_| Instant::now() < end) {
        let start = Instant::now();
        progress.begin(&shape.0);
        probe_beside(runtime, workers, shape);
        progress.begin(&"the rest between two probes");
        let left = end.saturating_duration_since(Instant::now());
        std::thread::sleep((start.elapsed() * REST).min(left).min(LONGEST_REST));
    }
}

/// None for OS threads, whose order is up to the kernel.
fn shapes() -> &'static [Shape] {
    if fescue::backend().unwrap().is_green() { &SHAPES } else { &[] }
}
