//! Data structures behind locks. One lock is simple, and everybody queues for it. More locks let
//! threads work side by side, if taking them does not cost more than that saves.
//!
//! The speeds depend on the machine, so the verdicts are about the contents alone.

mod support;

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use fescue::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use fescue::sync::collections::{
    HandOverHandList, HashTable, LockedCounter, LockedList, SloppyCounter, TwoLockQueue,
};
use fescue::sync::{Mutex, locks::TwoPhaseLock};
use support::{Bar, Flag, check_claim, counted, grouped, heading, say};

#[derive(Clone, Copy)]
struct Trial {
    threads: usize,
    /// By each thread.
    operations: usize,
    workers: usize,
    seed: usize,
}

impl Trial {
    fn total(self) -> usize {
        self.threads * self.operations
    }

    /// Times `operation` on each number below the total, with the numbers shared among threads.
    fn time(self, label: impl Into<String>, operation: impl Fn(usize) + Sync) -> Bar {
        let share =
            |me: usize| (me * self.operations..(me + 1) * self.operations).for_each(&operation);
        let seconds = support::on_workers(self.workers, || {
            let began = Instant::now();
            support::run_numbered("thread", self.threads, share);
            began.elapsed().as_secs_f64()
        });
        let rate = self.total() as f64 / seconds;
        (label.into(), rate, format!("{:>11} a second", grouped(rate as usize)))
    }

    /// Scatters the numbers. The multiplier is odd, so no two get the same key.
    fn key(self, number: usize) -> u32 {
        ((number ^ self.seed) as u32).wrapping_mul(0x9e37_79b1)
    }

    fn sloppy_counter(self, threshold: u64) -> SloppyCounter<TwoPhaseLock> {
        SloppyCounter::with_lock(self.workers, threshold)
    }
}

fn counters_by_threads(most: Trial, threshold: u64) {
    heading(format!("One lock, against a sloppy counter with a threshold of {threshold}"));
    say!("The sloppy one has a cell for each worker, and moves a full cell to the shared total.");
    let (mut rows, mut are_exact) = (Vec::new(), true);
    let mut counts: Vec<usize> = vec![1, 2, most.threads.div_ceil(2), most.threads];
    counts.sort_unstable();
    counts.dedup();
    for threads in counts {
        let trial = Trial { threads, ..most };
        let (locked, sloppy) = (LockedCounter::new(), trial.sloppy_counter(threshold));
        let label = |kind: &str| format!("{:10} {kind}", counted(threads, "thread"));
        rows.push(trial.time(label("locked"), |_| locked.add(1)));
        rows.push(trial.time(label("sloppy"), |_| sloppy.add(1)));
        are_exact &= [locked.get(), sloppy.exact()] == [trial.total() as u64; 2];
    }
    support::bars(rows);
    check_claim(are_exact, "neither lost an addition");
}

fn counters_by_threshold(trial: Trial) {
    heading(format!("The sloppy counter by threshold, with {} threads", trial.threads));
    let mut is_within_bounds = true;
    support::bars([1, 4, 16, 256, 4096].map(|threshold| -> Bar {
        let sloppy = trial.sloppy_counter(threshold);
        let (label, rate, words) = trial.time(threshold.to_string(), |_| sloppy.add(1));
        let lag = trial.total() as u64 - sloppy.approximate();
        is_within_bounds &= lag < threshold * trial.workers as u64;
        (label, rate, format!("{words}, reads {} low", grouped(lag as usize)))
    }));
    check_claim(is_within_bounds, "a quick reading lags by less than workers × threshold");
}

fn lists(trial: Trial) {
    heading(format!("Lists: add a key and look up another, up to {} keys", grouped(trial.total())));
    say!("Hand over hand lets searches overlap, but takes a lock at every link.");
    let (whole, by_link): (LockedList<u32>, HandOverHandList<u32>) = Default::default();
    let look_up = |number: usize| trial.key(number / 2);
    support::bars([
        trial.time("one lock", |number| {
            whole.push_front(trial.key(number));
            std::hint::black_box(whole.contains(&look_up(number)));
        }),
        trial.time("hand over hand", |number| {
            by_link.push_front(trial.key(number));
            std::hint::black_box(by_link.contains(&look_up(number)));
        }),
    ]);
    let is_in_both = |key: u32| whole.contains(&key) && by_link.contains(&key);
    let keys_found = (0..trial.total()).all(|number| is_in_both(trial.key(number)));
    check_claim(keys_found, "both hold every key");
}

fn queue(trial: Trial) {
    heading("Queues: push one, pop one");
    let two_locks = TwoLockQueue::new();
    let one_lock: Mutex<VecDeque<usize>> = Mutex::default();
    let times_popped: Vec<AtomicUsize> = (0..trial.total()).map(|_| 0.into()).collect();
    let note = |popped: Option<usize>| {
        times_popped[popped.expect("each pop follows a push")].fetch_add(1, Relaxed);
    };
    support::bars([
        trial.time("one lock", |number| {
            one_lock.lock().unwrap().push_back(number);
            note(one_lock.lock().unwrap().pop_front());
        }),
        trial.time("one at each end", |number| {
            two_locks.push(number);
            note(two_locks.pop());
        }),
    ]);
    check_claim(
        times_popped.iter().all(|times| times.load(Relaxed) == 2),
        "each queue gave every item back once",
    );
}

fn hash_tables(trial: Trial) {
    heading(format!("Hash tables: insert {} keys", grouped(trial.total())));
    let (whole, by_bucket): (Mutex<HashMap<u32, usize>>, HashTable<u32, usize>) =
        Default::default();
    support::bars([
        trial.time("one lock", |number| {
            whole.lock().unwrap().insert(trial.key(number), number);
        }),
        trial.time("one a bucket", |number| {
            by_bucket.insert(trial.key(number), number);
        }),
    ]);
    let whole = whole.into_inner().unwrap();
    let agrees = |(key, number): (&u32, &usize)| by_bucket.get(key) == Some(*number);
    check_claim(
        [whole.len(), by_bucket.len()] == [trial.total(); 2] && whole.iter().all(agrees),
        "both hold every key, with its value",
    );
}

fn main() {
    let [threads, operations, threshold, workers, seed] = support::begin(
        "Locked and sloppy counters, lists, a queue and a hash table.",
        [
            Flag::new("--threads", "the most threads", 8, 2..=64),
            Flag::new("--operations", "additions by each thread", 100_000, 1_000..=1_000_000),
            Flag::new("--threshold", "when a sloppy cell is full", 1_024, 1..=1_000_000),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let trial = Trial { threads, operations, workers, seed };
    let backend = support::backend();
    let venue = if backend.is_green() { counted(workers, "worker") } else { backend.to_string() };
    say!("On {venue}. Longer bars are faster.");
    counters_by_threads(trial, threshold as u64);
    counters_by_threshold(trial);
    // A search of a list takes time in proportion to its length, so it must stay short.
    lists(Trial { operations: 1_000 / threads, ..trial });
    queue(Trial { operations: operations / 5, ..trial });
    hash_tables(Trial { operations: operations / 5, ..trial });
    support::end()
}
