//! What a signal means: who runs after one, what happens when nobody waits for it, and when one is
//! not enough.

mod support;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex as Unobserved;
use std::time::Duration;

use fescue::explore::atomic::{AtomicUsize, Ordering::SeqCst};
use fescue::sync::monitor::{Condition, Discipline, Monitor};
use fescue::sync::{Arc, Condvar, Mutex, MutexGuard, Semaphore};
use fescue::thread;
use support::{Bar, Flag, Flaw, Schedules, check_claim, counted, grouped, heading, run_named, say};

// Three disciplines.

const NOT_EMPTY: Condition = Condition::named("not empty");
const NOT_FULL: Condition = Condition::named("not full");

/// A buffer of one slot, which keeps a record of what happens in it.
#[derive(Default)]
struct Slot {
    is_full: bool,
    served: Vec<&'static str>,
    first_after_signal: BTreeSet<&'static str>,
    woke_in_vain: bool,
}

fn put(buffer: &Monitor<Slot>) {
    let mut slot = buffer.enter();
    while slot.is_full {
        slot.wait(NOT_FULL);
    }
    slot.is_full = true;
    if slot.signal(NOT_EMPTY) {
        let first = if slot.is_full { "signaller" } else { "waiter" };
        slot.first_after_signal.insert(first);
    }
}

fn get(buffer: &Monitor<Slot>, name: &'static str) {
    let mut slot = buffer.enter();
    while !slot.is_full {
        slot.wait(NOT_EMPTY);
        slot.woke_in_vain |= !slot.is_full;
    }
    slot.is_full = false;
    slot.served.push(name);
    slot.signal(NOT_FULL);
}

/// A and B are waiting, in that order, when C and the producer arrive together.
fn serve_three(discipline: Discipline) -> Slot {
    let buffer = Monitor::new(discipline, Slot::default());
    let at = |second: u64| thread::sleep(Duration::from_secs(second));
    let consume = |second: u64, name: &'static str| {
        at(second);
        get(&buffer, name);
    };
    let produce = || {
        at(3);
        (0..3).for_each(|_| put(&buffer));
    };
    run_named(&[
        ("A", &|| consume(1, "A")),
        ("B", &|| consume(2, "B")),
        ("producer", &produce),
        ("C", &|| consume(3, "C")),
    ]);
    buffer.into_inner()
}

/// All that a discipline was seen to do, over many schedules.
#[derive(Default)]
struct Habits {
    orders: BTreeSet<String>,
    first_after_signal: BTreeSet<&'static str>,
    wakes_in_vain: bool,
}

const SAMPLES: u64 = 1_000;

impl Habits {
    fn of(discipline: Discipline, schedules: Schedules) -> Habits {
        let habits: Arc<Unobserved<Habits>> = Arc::default();
        let notes = habits.clone();
        schedules.sample(SAMPLES, "all three are served", move || {
            let slot = serve_three(discipline);
            notes.lock().unwrap().note(slot);
        });
        std::mem::take(&mut habits.lock().unwrap())
    }

    fn note(&mut self, slot: Slot) {
        self.orders.insert(slot.served.concat());
        self.first_after_signal.extend(slot.first_after_signal);
        self.wakes_in_vain |= slot.woke_in_vain;
    }

    fn cells(&self) -> [String; 3] {
        let orders: Vec<&str> = self.orders.iter().map(String::as_str).collect();
        let first: Vec<&str> = self.first_after_signal.iter().copied().collect();
        let in_vain = if self.wakes_in_vain { "sometimes" } else { "never" };
        [orders.join(" "), first.join(" or "), in_vain.into()]
    }
}

fn compare_disciplines(schedules: Schedules) {
    const ALL: [Discipline; 3] = [Discipline::Mesa, Discipline::FifoMesa, Discipline::Hoare];
    say!(
        "A and B wait at an empty buffer, in that order. Then C and the producer arrive together."
    );
    say!("The table is from a sample of {SAMPLES} random schedules for each.");
    let seen = ALL.map(|one| Habits::of(one, schedules).cells());
    let row = |(discipline, [orders, first, in_vain]): (Discipline, [String; 3])| {
        [format!("{discipline:?}"), orders, first, in_vain]
    };
    support::table(
        ["", "orders of service", "first after a signal", "a waiter wakes in vain"],
        ALL.into_iter().zip(seen.clone()).map(row),
    );
    let [mesa, fifo, hoare] = seen;
    check_claim(
        mesa[0].contains("CAB") && mesa[1..] == ["signaller", "sometimes"],
        "Mesa lets a newcomer take the item that a waiter was woken for",
    );
    check_claim(fifo[..2] == ["ABC", "signaller"], "first-in-first-out Mesa serves by arrival");
    check_claim(
        hoare == ["ABC", "waiter", "never"],
        "Hoare runs the waiter at once, so `if` would do",
    );
}

// Waiting for a child. Once it is spawned, either thread may run first.

fn family(child: impl Fn() + Sync, parent: impl Fn() + Sync) {
    let work_done = AtomicUsize::new(0);
    let child = || {
        work_done.store(1, SeqCst);
        child();
    };
    let parent = || {
        parent();
        assert!(work_done.load(SeqCst) == 1, "the parent went on too early");
    };
    run_named(&[("child", &child), ("parent", &parent)]);
}

fn join_by_semaphore() {
    let done = Semaphore::new(0);
    family(|| done.post(), || done.wait());
}

fn join_by_condvar_alone() {
    let (lock, ended): (Mutex<()>, Condvar) = Default::default();
    let child = || {
        let _held = lock.lock().unwrap();
        ended.notify_one();
    };
    let parent = || {
        let held = lock.lock().unwrap();
        drop(ended.wait(held));
    };
    family(child, parent);
}

fn join_by_condvar_and_state() {
    let (state, ended): (Mutex<bool>, Condvar) = Default::default();
    let child = || {
        *state.lock().unwrap() = true;
        ended.notify_one();
    };
    let parent = || {
        let mut done = state.lock().unwrap();
        while !*done {
            done = ended.wait(done).unwrap();
        }
    };
    family(child, parent);
}

// A condition variable from a semaphore.

type Held<'a> = MutexGuard<'a, bool>;

trait Homemade: Sync {
    /// Lets go of the lock, and sleeps until a signal. The caller then takes the lock again.
    fn wait(&self, held: Held<'_>);
    fn signal(&self);
}

/// A wait is a wait, and a signal is a post.
struct Bare {
    semaphore: Semaphore,
}

impl Homemade for Bare {
    fn wait(&self, held: Held<'_>) {
        drop(held);
        self.semaphore.wait();
    }

    fn signal(&self) {
        self.semaphore.post();
    }
}

/// Posts only if somebody is asleep on the semaphore.
struct Peeking {
    semaphore: Semaphore,
    asleep: AtomicUsize,
}

impl Homemade for Peeking {
    fn wait(&self, held: Held<'_>) {
        drop(held);
        // The lock is gone, but no signaller can see us yet.
        self.asleep.fetch_add(1, SeqCst);
        self.semaphore.wait();
    }

    fn signal(&self) {
        if self.asleep.load(SeqCst) > 0 {
            self.asleep.fetch_sub(1, SeqCst);
            self.semaphore.post();
        }
    }
}

/// Each waiter queues a semaphore of its own before it lets go of the lock.
#[derive(Default)]
struct Queued {
    waiters: Mutex<VecDeque<Arc<Semaphore>>>,
}

impl Homemade for Queued {
    fn wait(&self, held: Held<'_>) {
        let own: Arc<Semaphore> = Arc::new(Semaphore::new(0));
        self.waiters.lock().unwrap().push_back(own.clone());
        drop(held);
        own.wait();
    }

    fn signal(&self) {
        if let Some(first) = self.waiters.lock().unwrap().pop_front() {
            first.post();
        }
    }
}

/// A signal that nobody waits for must do nothing, and one that somebody waits for must arrive.
fn examine(condvar: impl Homemade) {
    let state = Mutex::new(false);
    let waiter = || {
        condvar.signal();
        let mut ready = state.lock().unwrap();
        if !*ready {
            condvar.wait(ready);
            ready = state.lock().unwrap();
        }
        assert!(*ready, "it was woken by a signal from before its wait");
    };
    let signaller = || {
        let mut ready = state.lock().unwrap();
        *ready = true;
        condvar.signal();
    };
    run_named(&[("waiter", &waiter), ("signaller", &signaller)]);
}

// A covering condition: "some memory was freed" covers whatever each waiter really needs.

const FREED: Condition = Condition::named("freed");

#[derive(Default)]
struct Heap {
    free: usize,
    needless_wake_ups: usize,
}

struct Allocator {
    heap: Monitor<Heap>,
    broadcasts: bool,
}

impl Allocator {
    fn exhausted(broadcasts: bool) -> Allocator {
        Allocator { heap: Monitor::new(Discipline::Mesa, Heap::default()), broadcasts }
    }

    fn allocate(&self, bytes: usize) {
        let mut heap = self.heap.enter();
        while heap.free < bytes {
            heap.wait(FREED);
            heap.needless_wake_ups += usize::from(heap.free < bytes);
        }
        heap.free -= bytes;
    }

    fn free(&self, bytes: usize) {
        let mut heap = self.heap.enter();
        heap.free += bytes;
        if self.broadcasts {
            heap.broadcast(FREED);
        } else {
            heap.signal(FREED);
        }
    }
}

/// The owner frees 10 bytes. Whoever gets those gives back 100.
fn large_and_small(broadcasts: bool) {
    let allocator = Allocator::exhausted(broadcasts);
    let small = || {
        allocator.allocate(10);
        allocator.free(100);
    };
    run_named(&[
        ("wants 100", &|| allocator.allocate(100)),
        ("wants 10", &small),
        ("frees 10", &|| allocator.free(10)),
    ]);
}

/// Frees enough for one waiter at a time, whenever all that are left have gone back to sleep.
fn needless_wake_ups(waiters: usize) -> usize {
    let allocator = Allocator::exhausted(true);
    let owner = || {
        for left in (1..=waiters).rev() {
            while allocator.heap.enter().waiters(FREED) < left {
                thread::yield_now();
            }
            allocator.free(10);
        }
    };
    let customers = || support::run_numbered("waiter", waiters, |_| allocator.allocate(10));
    run_named(&[("customers", &customers), ("owner", &owner)]);
    allocator.heap.into_inner().needless_wake_ups
}

fn price_the_broadcast(most_waiters: usize, workers: usize) {
    let measure = |fraction: usize| -> Bar {
        let waiters = most_waiters / fraction;
        let needless = support::on_workers(workers, || needless_wake_ups(waiters));
        (counted(waiters, "waiter"), needless as f64, grouped(needless))
    };
    let rows = [8, 4, 2, 1].map(measure);
    let is_steep = rows[3].1 > 2.0 * rows[2].1;
    say!("\nNeedless wake-ups, when each free has room for one waiter:");
    support::bars(rows);
    check_claim(is_steep, "twice the waiters cost more than twice the wake-ups");
}

fn main() {
    const RESUMES: &str = "the parent goes on after the child";
    let [waiters, workers, seed] = support::begin(
        "Mesa and Hoare, lost wake-ups, and a covering condition.",
        [
            Flag::new("--waiters", "the most threads that wait for memory", 64, 8..=1_000),
            Flag::workers(1),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);

    heading("One buffer under three disciplines");
    compare_disciplines(schedules);

    heading("Waiting for a child, with a semaphore");
    schedules.holds(RESUMES, join_by_semaphore);

    heading("With a condition variable and no state");
    let flaw = Flaw::Strands(&["parent"]);
    schedules.breaks("a wake-up that comes first is lost", flaw, join_by_condvar_alone);

    heading("With a condition variable and a state variable");
    schedules.holds(RESUMES, join_by_condvar_and_state);

    heading("A condition variable from a semaphore: every signal posts");
    schedules.breaks("it remembers a signal", Flaw::Says("before its wait"), || {
        examine(Bare { semaphore: Semaphore::new(0) });
    });

    heading("A signal posts only if somebody is asleep");
    schedules.breaks("it loses a signal", Flaw::Strands(&["waiter"]), || {
        examine(Peeking { semaphore: Semaphore::new(0), asleep: AtomicUsize::new(0) });
    });

    heading("A semaphore for each waiter, queued under the lock");
    schedules.holds("it does neither", || examine(Queued::default()));

    heading("A memory allocator that signals");
    let flaw = Flaw::Strands(&["wants 10 "]);
    schedules.breaks("it wakes the one whom 10 bytes do not help", flaw, || large_and_small(false));

    heading("A memory allocator that broadcasts");
    schedules.holds("both get their memory", || large_and_small(true));
    price_the_broadcast(waiters, workers);
    support::end()
}
