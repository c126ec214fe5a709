//! A first look at fescue: preemption, a bounded buffer, what threads cost, and a crowd of them.

mod support;

use std::time::{Duration, Instant};

use fescue::inspect::{self, EventKind, Turn};
use fescue::sync::Semaphore;
use fescue::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fescue::sync::collections::BoundedBuffer;
use fescue::thread::{self, Builder};
use support::{Flag, check_claim, counted, grouped, heading, say};

const DEMOS: [[&str; 2]; 11] = [
    ["race", "an update lost to preemption, and double-checked initialisation"],
    ["too_much_milk", "five tries at buying milk once, and Peterson's algorithm"],
    ["bounded_buffer", "producers and consumers, by condition variable and by semaphore"],
    ["monitors", "Mesa and Hoare, lost wake-ups, and a covering condition"],
    ["readers_writers", "who starves under each policy"],
    ["philosophers", "a deadlock, as the runtime reports it"],
    ["deadlock", "semaphores in opposite orders, and why setpark exists"],
    ["priority_inversion", "timelines without and with inheritance"],
    ["lock_shootout", "every lock, for correctness, fairness and speed"],
    ["counters", "locked and sloppy counters, lists, a queue and a hash table"],
    ["csp", "a server reached only by channels, and a sieve of 10,000 threads"],
];

fn main() {
    let [spinners, threads, workers] = support::begin(
        "A first look at fescue's threads.",
        [
            Flag::new("--spinners", "threads that share one worker", 3, 2..=16),
            Flag::new("--threads", "threads to keep alive at once", 100_000, 1..=1_000_000),
            Flag::several_workers(),
        ],
    );
    say!("This process runs on {}.", support::backend());

    heading(format!("{spinners} threads that never yield share one worker"));
    if support::backend().is_green() {
        share_one_worker(spinners);
    } else {
        say!("Left out: that needs green threads. Here the kernel does the sharing.");
    }

    heading("A bounded buffer");
    support::on_workers(workers, pass_items);

    heading("Against std's threads, measured just now");
    compare_with_std();

    // This comes last, since it may use up the address space that the others need.
    heading("Many threads, all alive at once");
    support::on_workers(workers, || keep_alive(threads));

    heading("Where next: cargo run --release --example NAME");
    support::table([""; 2], DEMOS.map(|demo| demo.map(String::from)));
    support::end()
}

fn share_one_worker(spinners: usize) {
    const TURNS_EACH: usize = 6;
    let give_up = Instant::now() + Duration::from_secs(4);
    let (last_to_run, turns): (AtomicUsize, AtomicUsize) = Default::default();
    let spin = |me: usize| {
        while turns.load(Relaxed) < TURNS_EACH * spinners && Instant::now() < give_up {
            turns.fetch_add(usize::from(last_to_run.swap(me, Relaxed) != me), Relaxed);
        }
    };
    let ((), recording) = support::on_workers(1, || {
        inspect::record(|| support::run_numbered("spinner", spinners, spin))
    });
    support::indented(&recording);
    let is_forced = |turn: &&Turn| turn.ended_by == EventKind::Preempt;
    let preemptions = recording.turns().iter().filter(is_forced).count();
    check_claim(
        preemptions >= spinners,
        format!("a timer signal took the worker {preemptions} times"),
    );
}

/// A figure from a file such as `/proc/meminfo`, where there is one.
fn kib(file: &str, field: &str) -> Option<usize> {
    let text = std::fs::read_to_string(file).ok()?;
    text.split_once(field)?.1.split_whitespace().next()?.parse().ok()
}

/// How many of the `wanted` threads it is wise to start, and why if that is fewer.
fn room_for(wanted: usize) -> (usize, Option<String>) {
    /// Over twice what a thread takes, to leave memory for everybody else.
    const KIB_EACH: usize = 24;
    /// Many more could use up the process ids that other programs need.
    const MOST_OS_THREADS: usize = 2_000;
    let available = kib("/proc/meminfo", "MemAvailable:").unwrap_or(usize::MAX);
    if !support::backend().is_green() && wanted > MOST_OS_THREADS {
        (MOST_OS_THREADS, Some("each is an OS thread here".into()))
    } else if wanted > available / KIB_EACH {
        (available / KIB_EACH, Some(format!("only {} MiB are available", available / 1024)))
    } else {
        (wanted, None)
    }
}

fn keep_alive(wanted: usize) {
    let (most, mut shortage) = room_for(wanted);
    let (arrived, dismissed): (Semaphore, Semaphore) = (Semaphore::new(0), Semaphore::new(0));
    let alive = AtomicUsize::new(0);
    let live = || {
        alive.fetch_add(1, Relaxed);
        arrived.post();
        dismissed.wait();
        alive.fetch_sub(1, Relaxed);
    };
    let resident = || kib("/proc/self/status", "VmRSS:");
    let (began, before) = (Instant::now(), resident());
    let (mut started, mut at_once): (usize, usize) = (0, 0);
    let (took, after) = thread::scope(|scope| {
        let spawn = || Builder::new().stack_size(64 * 1024).spawn_scoped(scope, live).map(drop);
        let outcome = (0..most).try_for_each(|_| spawn().map(|()| started += 1));
        (0..started).for_each(|_| arrived.wait());
        at_once = alive.load(Relaxed);
        let measured = (began.elapsed(), resident());
        (0..started).for_each(|_| dismissed.post());
        if let Err(error) = outcome {
            shortage = Some(error.to_string());
        }
        measured
    });
    if let Some(reason) = shortage {
        say!("Fewer than {}, because {reason}.", grouped(wanted));
    }
    say!("Starting them took {took:.0?}.");
    if let (Some(before), Some(after)) = (before, after) {
        let each = after.saturating_sub(before) as f64 / started.max(1) as f64;
        say!("Each has its own stack and thread-locals, in {each:.1} KiB of memory.");
    }
    check_claim(
        started > 0 && at_once == started && alive.into_inner() == 0,
        format!("{} waited at once, and all have ended", counted(at_once, "thread")),
    );
}

fn pass_items() {
    const SLOTS: usize = 8;
    const CONSUMERS: usize = 4;
    const EACH: usize = 2_500;
    let buffer = BoundedBuffer::new(SLOTS);
    say!(
        "One producer and {CONSUMERS} consumers share {SLOTS} slots. Whoever must wait is parked."
    );
    check_claim(
        support::exchange(CONSUMERS, EACH, |item| buffer.put(item), || buffer.get()),
        format!("{} items arrived, each once and in order", grouped(CONSUMERS * EACH)),
    );
}

/// The time of one operation, where `batch` does `operations` of them.
fn time_each(operations: u32, batch: impl Fn()) -> Duration {
    let (began, mut done): (Instant, u32) = (Instant::now(), 0);
    while done == 0 || began.elapsed() < Duration::from_millis(200) {
        batch();
        done += operations;
    }
    began.elapsed() / done
}

const WORKLOADS: [&str; 3] =
    ["spawn a thread and join it", "the same, 100 at a time", "pass a turn through a Condvar"];

/// The same code for both, since only the import differs.
macro_rules! time_workloads {
    ($library:ident) => {{
        use $library::sync::{Condvar, Mutex};
        use $library::thread::{self, JoinHandle};
        let spawn_and_join = |count: u32| {
            let all: Vec<JoinHandle<()>> = (0..count).map(|_| thread::spawn(|| ())).collect();
            all.into_iter().for_each(|one| one.join().unwrap());
        };
        let (turn, changed): (Mutex<bool>, Condvar) = Default::default();
        let play = |me: bool| {
            for _ in 0..250 {
                let mut whose = turn.lock().unwrap();
                whose = changed.wait_while(whose, |whose| *whose != me).unwrap();
                *whose = !me;
                changed.notify_one();
            }
        };
        let rally = || {
            thread::scope(|scope| {
                scope.spawn(|| play(true));
                play(false);
            })
        };
        [
            time_each(10, || (0..10).for_each(|_| spawn_and_join(1))),
            time_each(100, || spawn_and_join(100)),
            time_each(500, rally),
        ]
    }};
}

fn compare_with_std() {
    let ours = support::on_workers(1, || time_workloads!(fescue));
    let theirs = time_workloads!(std);
    let row = |index: usize| -> [String; 4] {
        let (ours, theirs) = (ours[index], theirs[index]);
        let ratio = format!("{:.1}×", theirs.div_duration_f64(ours));
        [WORKLOADS[index].into(), format!("{ours:.1?}"), format!("{theirs:.1?}"), ratio]
    };
    support::table(["", "fescue", "std", "std ÷ fescue"], (0..WORKLOADS.len()).map(row));
    say!(
        "fescue had one worker, and std every core. Whatever else is running sways these figures."
    );
}
