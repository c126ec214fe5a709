//! Low holds a lock that High needs, and Middle, who needs no lock, keeps Low from running. So High
//! waits for Middle. A lock with inheritance lends High's priority to Low until Low lets go.
//!
//! There is one worker, since priorities matter only when threads outnumber workers.

mod support;

use std::time::{Duration, Instant};

use fescue::inspect::{self};
use fescue::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use fescue::sync::{Mutex, OnceLock, PriorityMutex};
use fescue::thread::{self, Builder, Priority, Scope};
use support::{Flag, check_claim, heading, say};

/// The unit of work.
const STEP: Duration = Duration::from_micros(10);

/// So that nobody starves, the scheduler ignores priorities for a slice about every 50 ms. A run
/// that a busy machine has stretched to near that length shows this rule, and not the lock's.
const UNDISTURBED: Duration = Duration::from_millis(40);
const TIME_LIMIT: Duration = Duration::from_secs(3);

/// Keeps the worker busy. Time spent off the worker counts for one step at most.
fn work(micros: usize, steps_done: &AtomicUsize) {
    for _ in 0..micros / STEP.as_micros() as usize {
        let began = Instant::now();
        while began.elapsed() < STEP {}
        steps_done.fetch_add(1, SeqCst);
    }
}

fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    priority: Priority,
    part: impl FnOnce() + Send + 'scope,
) {
    support::or_quit(Builder::new().name(name.into()).priority(priority).spawn_scoped(scope, part));
}

/// Runs its argument with a lock held.
type Holding<'a> = &'a (dyn Fn(&dyn Fn()) + Sync);

/// What High went through.
struct Wait {
    length: Duration,
    middle_worked: Duration,
}

#[derive(Clone, Copy)]
struct Scenario {
    low_micros: usize,
    middle_micros: usize,
}

impl Scenario {
    fn run(self, holding: Holding<'_>) -> Wait {
        let (middle_steps, other_steps): (AtomicUsize, AtomicUsize) = Default::default();
        let (high_has_asked, wait): (AtomicBool, OnceLock<Wait>) = Default::default();
        let middle = || work(self.middle_micros, &middle_steps);
        let high = || {
            work(self.low_micros / 4, &other_steps);
            let asked = Instant::now();
            high_has_asked.store(true, SeqCst);
            holding(&|| {
                let middle_worked = STEP * middle_steps.load(SeqCst) as u32;
                wait.get_or_init(|| Wait { length: asked.elapsed(), middle_worked });
                work(self.low_micros / 2, &other_steps);
            });
        };
        thread::scope(|scope| {
            start(scope, "low", Priority::Low, || {
                holding(&|| {
                    work(self.low_micros / 2, &other_steps);
                    start(scope, "high", Priority::High, high);
                    while !high_has_asked.load(SeqCst) {
                        thread::yield_now();
                    }
                    start(scope, "middle", Priority::Normal, middle);
                    // Whoever is now the most urgent goes on.
                    thread::yield_now();
                    work(self.low_micros / 2, &other_steps);
                });
            });
        });
        wait.into_inner().expect("High has ended")
    }

    /// Draws one run, and returns how much work Middle did while High waited.
    fn show(self, holding: Holding<'_>) -> Duration {
        let first_began = Instant::now();
        loop {
            let began = Instant::now();
            let (Wait { length, middle_worked }, recording) =
                support::on_workers(1, || inspect::record(|| self.run(holding)));
            if began.elapsed() < UNDISTURBED || first_began.elapsed() > TIME_LIMIT {
                support::indented(recording);
                let [waited, worked] = [length, middle_worked].map(|time| time.as_secs_f64() * 1e3);
                say!("High waited {waited:.1} ms, in which Middle did {worked:.1} ms of work.");
                return middle_worked;
            }
        }
    }
}

fn holding<Guard>(lock: impl Fn() -> Guard + Sync) -> impl Fn(&dyn Fn()) + Sync {
    move |section| {
        let _held = lock();
        section();
    }
}

fn main() {
    let [low_micros, middle_micros] = support::begin(
        "Low holds, High waits, Middle runs: without and with inheritance.",
        [
            Flag::new("--low", "microseconds of Low's work in the lock", 2_000, 100..=5_000),
            Flag::new("--middle", "microseconds of Middle's work", 6_000, 100..=20_000),
        ],
    );
    support::needs_green_threads();
    let scenario = Scenario { low_micros, middle_micros };

    heading("Mutex: no inheritance");
    let plain = Mutex::new(());
    let overtaken = scenario.show(&holding(|| plain.lock().unwrap()));
    check_claim(!overtaken.is_zero(), "Middle ran ahead of High, whose priority is greater");

    heading("PriorityMutex: Low inherits High's priority");
    let inheriting = PriorityMutex::new(());
    let overtaken = scenario.show(&holding(|| inheriting.lock().unwrap()));
    check_claim(overtaken.is_zero(), "High waited only for Low to finish with the lock");
    support::end()
}
