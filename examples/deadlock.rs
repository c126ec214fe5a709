//! Two ways to wait for ever: for each other, and for a wake-up that has already come and gone.

mod support;

use std::collections::VecDeque;

use fescue::explore::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use fescue::park::{self};
use fescue::sync::Semaphore;
use fescue::thread::{self, Thread};
use support::{Flag, Flaw, Schedules, check_claim, counted, grouped, heading, run_named};

fn use_both(first: &Semaphore, second: &Semaphore) {
    first.wait();
    second.wait();
    second.post();
    first.post();
}

fn in_opposite_orders() {
    let [disk, printer] = [1, 1].map(Semaphore::new);
    run_named(&[("A", &|| use_both(&disk, &printer)), ("B", &|| use_both(&printer, &disk))]);
}

fn in_the_same_order() {
    let [disk, printer] = [1, 1].map(Semaphore::new);
    run_named(&[("A", &|| use_both(&disk, &printer)), ("B", &|| use_both(&disk, &printer))]);
}

/// A lock whose waiters sleep in a queue. A spin lock, the guard, protects the flag and the queue.
#[derive(Default)]
struct QueueLock {
    uses_setpark: bool,
    guard: AtomicBool,
    held: AtomicBool,
    /// The guard already protects this. The mutex only spares us `unsafe`.
    queue: std::sync::Mutex<VecDeque<Thread>>,
}

impl QueueLock {
    fn take_guard(&self) {
        while self.guard.swap(true, Acquire) {
            thread::yield_now();
        }
    }

    fn lock(&self) {
        self.take_guard();
        if !self.held.load(Relaxed) {
            self.held.store(true, Relaxed);
            self.guard.store(false, Release);
            return;
        }
        self.queue.lock().unwrap().push_back(thread::current());
        if self.uses_setpark {
            // From here on an unpark counts, even though we are still awake.
            let about_to_park = park::setpark();
            self.guard.store(false, Release);
            about_to_park.park();
        } else {
            self.guard.store(false, Release); // queued, but awake
            park::park();
        }
    }

    fn unlock(&self) {
        self.take_guard();
        let next = self.queue.lock().unwrap().pop_front();
        if let Some(waiter) = next {
            park::unpark(&waiter); // the lock is now the waiter's
        } else {
            self.held.store(false, Relaxed);
        }
        self.guard.store(false, Release);
    }
}

/// Returns whether every thread's every addition counted.
fn count_under_queue_lock(uses_setpark: bool, threads: usize, rounds: usize) -> bool {
    let lock = QueueLock { uses_setpark, ..QueueLock::default() };
    let counter = AtomicUsize::new(0);
    support::run_numbered("thread", threads, |_| {
        for _ in 0..rounds {
            lock.lock();
            counter.store(counter.load(Relaxed) + 1, Relaxed);
            lock.unlock();
        }
    });
    counter.into_inner() == threads * rounds
}

fn main() {
    let [threads, rounds, workers, seed] = support::begin(
        "Semaphores in opposite orders, and the queue lock's lost wake-up.",
        [
            Flag::new("--threads", "threads that use the cured lock", 8, 2..=1_000),
            Flag::new("--rounds", "times that each takes it", 2_000, 1..=1_000_000),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);
    let two_threads = |uses_setpark: bool| {
        move || assert!(count_under_queue_lock(uses_setpark, 2, 1), "an addition was lost")
    };

    heading("Two semaphores, taken in opposite orders");
    let flaw = Flaw::Strands(&["A waits", "B waits"]);
    schedules.breaks("each has what the other needs", flaw, in_opposite_orders);

    heading("Taken in the same order");
    schedules.holds("both finish", in_the_same_order);

    heading("A queue lock that lets go of its guard, and then parks");
    let claim = "the unpark comes before the park, and is lost";
    schedules.breaks(claim, Flaw::Strands(&["park"]), two_threads(false));

    heading("With setpark before it lets go");
    schedules.holds("no wake-up is lost", two_threads(true));
    let (total, worker_count) = (grouped(threads * rounds), counted(workers, "worker"));
    check_claim(
        support::on_workers(workers, || count_under_queue_lock(true, threads, rounds)),
        format!("for real, {threads} threads on {worker_count} counted to {total} under it"),
    );
    support::end()
}
