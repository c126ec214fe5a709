//! Two races: an update that is lost, and an object that is seen before it is ready.
//!
//! The shared variables are atomics that are only loaded and stored. They race as plain variables
//! would, but without undefined behaviour.

mod support;

use std::time::{Duration, Instant};

use fescue::explore::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use fescue::inspect::{self, EventKind, Recording};
use fescue::sync::{Mutex, OnceLock};
use fescue::thread::{self, Thread};
use support::{Flag, Flaw, Schedules, check_claim, counted, grouped, heading, run_named, say};

/// How long to keep running a count in the hope of a preemption at the right moment.
const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Counter {
    value: AtomicUsize,
    lock: Mutex<()>,
    /// The first store that wiped out another thread's work.
    mishap: OnceLock<Mishap>,
}

struct Mishap {
    thread: Thread,
    loaded: usize,
    overwritten: usize,
}

impl Counter {
    /// `counter = counter + 1`, in the three steps that a processor takes.
    fn increment(&self) {
        let loaded = self.value.load(Relaxed);
        let sum = loaded + 1;
        // A moment's delay makes the race likely within milliseconds. It does not cause it.
        std::hint::spin_loop();
        // A store, but one that tells us what it replaced.
        let overwritten = self.value.swap(sum, Relaxed);
        if overwritten != loaded {
            self.mishap.get_or_init(|| Mishap { thread: thread::current(), loaded, overwritten });
        }
    }

    fn increment_under_lock(&self) {
        let _held = self.lock.lock().unwrap();
        self.increment();
    }
}

/// An object that whoever needs it first must build.
#[derive(Default)]
struct Lazy {
    published: AtomicBool,
    contents: AtomicUsize,
    lock: Mutex<()>,
}

const ANSWER: usize = 42;

impl Lazy {
    /// Nothing orders two relaxed stores, so a compiler may turn them round like this.
    fn build_with_stores_swapped(&self) {
        self.published.store(true, Relaxed);
        self.contents.store(ANSWER, Relaxed);
    }

    /// No earlier store may sink below a release, and `get` pairs it with an acquire.
    fn build_in_order(&self) {
        self.contents.store(ANSWER, Relaxed);
        self.published.store(true, Release);
    }

    /// Checks once without the lock, to be quick, and again with it, to be sure.
    fn get(&self, build: fn(&Lazy)) -> usize {
        if !self.published.load(Acquire) {
            let _held = self.lock.lock().unwrap();
            if !self.published.load(Relaxed) {
                build(self);
            }
        }
        self.contents.load(Relaxed)
    }
}

fn two_users(build: fn(&Lazy)) {
    let lazy = Lazy::default();
    let user = || assert!(lazy.get(build) == ANSWER, "it got an object that was not built yet");
    run_named(&[("first", &user), ("second", &user)]);
}

#[derive(Clone, Copy)]
struct Count {
    threads: usize,
    rounds: usize,
    workers: usize,
}

fn preemptions(recording: &Recording) -> usize {
    recording.turns().iter().filter(|turn| turn.ended_by == EventKind::Preempt).count()
}

impl Count {
    /// Counts from zero until a run is `telling`, and shows that run.
    fn show(self, increment: fn(&Counter), telling: fn(&Counter, &Recording) -> bool) -> Counter {
        let began = Instant::now();
        loop {
            let counter = Counter::default();
            let add = |_: usize| (0..self.rounds).for_each(|_| increment(&counter));
            let ((), recording) = support::on_workers(self.workers, || {
                inspect::record(|| support::run_numbered("adder", self.threads, add))
            });
            if telling(&counter, &recording) || began.elapsed() > TIME_LIMIT {
                support::indented(&recording);
                let (preempted, total) = (preemptions(&recording), counter.value.load(Relaxed));
                say!(
                    "After {}, the counter is {}.",
                    counted(preempted, "preemption"),
                    grouped(total)
                );
                return counter;
            }
        }
    }
}

fn tell(Mishap { thread, loaded, overwritten }: &Mishap) {
    let name = thread.name().unwrap_or_default();
    let step = |who: &str, deed: &str, value: usize| [who.into(), deed.into(), grouped(value)];
    say!("This is the first store that went wrong:");
    support::table(
        ["", "", "counter"],
        [
            step(name, "loads the counter, and is held up", *loaded),
            step("others", "go on adding", *overwritten),
            step(name, "stores what it loaded, plus one", loaded + 1),
        ],
    );
}

fn main() {
    let [threads, rounds, workers, seed] = support::begin(
        "An update lost to preemption, and double-checked initialisation.",
        [
            Flag::new("--threads", "threads that add", 2, 2..=16),
            Flag::new("--rounds", "additions by each", 300_000, 100_000..=10_000_000),
            Flag::workers(1),
            Flag::seed(),
        ],
    );
    let (count, schedules) = (Count { threads, rounds, workers }, Schedules::new(seed));
    let expected = threads * rounds;

    heading(format!("counter = counter + 1, on {}", counted(workers, "worker")));
    say!("{threads} threads add 1, {} times each. None yields; SIGALRM preempts.", grouped(rounds));
    let racy = count.show(Counter::increment, |run, _| run.mishap.get().is_some());
    racy.mishap.get().map(tell);
    let lost = expected - racy.value.into_inner();
    check_claim(lost > 0, format!("{} of {} updates were lost", grouped(lost), grouped(expected)));

    heading("The same under a lock");
    let locked = count.show(Counter::increment_under_lock, |_, run| preemptions(run) > 0);
    check_claim(locked.value.into_inner() == expected, "no update was lost");

    heading("Double-checked initialisation, with its two stores swapped");
    schedules.breaks("a thread uses the object too early", Flaw::Says("not built yet"), || {
        two_users(Lazy::build_with_stores_swapped);
    });

    heading("Build first, then publish with a release");
    schedules.holds("the object is always ready", || two_users(Lazy::build_in_order));
    say!("In a program of your own, OnceLock and LazyLock do this for you.");
    support::end()
}
