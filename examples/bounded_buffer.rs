//! A producer and its consumers share a buffer. It is built from condition variables and then from
//! semaphores, each time wrongly first.

mod support;

use std::collections::VecDeque;

use fescue::explore::atomic::{AtomicUsize, Ordering::SeqCst};
use fescue::inspect;
use fescue::sync::{Condvar, Mutex, Semaphore};
use support::{Bar, Flag, Flaw, Schedules, check_claim, counted, exchange, grouped, heading, say};

#[derive(Clone, Copy, PartialEq)]
enum Design {
    If,
    WhileWithOneCondvar,
    WhileWithTwo,
}

struct CondvarBuffer {
    design: Design,
    slots: usize,
    items: Mutex<VecDeque<usize>>,
    condvars: [Condvar; 2],
}

impl CondvarBuffer {
    fn new(design: Design, slots: usize) -> CondvarBuffer {
        CondvarBuffer { design, slots, items: Mutex::default(), condvars: Default::default() }
    }

    fn not_full(&self) -> &Condvar {
        &self.condvars[0]
    }

    fn not_empty(&self) -> &Condvar {
        if self.design == Design::WhileWithOneCondvar { self.not_full() } else { &self.condvars[1] }
    }

    fn put(&self, item: usize) {
        let mut items = self.items.lock().unwrap();
        while items.len() == self.slots {
            items = self.not_full().wait(items).unwrap();
        }
        items.push_back(item);
        self.not_empty().notify_one();
    }

    fn get(&self) -> usize {
        let mut items = self.items.lock().unwrap();
        if self.design == Design::If {
            // Between the notification and our getting the lock back, anything may happen.
            if items.is_empty() {
                items = self.not_empty().wait(items).unwrap();
            }
        } else {
            while items.is_empty() {
                items = self.not_empty().wait(items).unwrap();
            }
        }
        let item = items.pop_front().expect("it took from an empty buffer");
        self.not_full().notify_one();
        item
    }

    fn serve(&self, consumers: usize, each: usize) -> bool {
        exchange(consumers, each, |item| self.put(item), || self.get())
    }
}

/// Where the mutex is taken, in relation to the wait for a slot or an item.
#[derive(Clone, Copy)]
enum Locking {
    Outside,
    Inside,
    Nowhere,
}

struct SemaphoreBuffer {
    locking: Locking,
    mutex: Semaphore,
    empty: Semaphore,
    full: Semaphore,
    ring: Vec<AtomicUsize>,
    puts: AtomicUsize,
    gets: AtomicUsize,
}

impl SemaphoreBuffer {
    fn new(locking: Locking, slots: usize) -> SemaphoreBuffer {
        let [mutex, empty, full] = [1, slots, 0].map(Semaphore::new);
        let ring: Vec<AtomicUsize> = (0..slots).map(|_| AtomicUsize::new(0)).collect();
        SemaphoreBuffer { locking, mutex, empty, full, ring, puts: 0.into(), gets: 0.into() }
    }

    fn put(&self, item: usize) {
        self.transfer(&self.empty, &self.full, || self.next_slot(&self.puts).store(item, SeqCst));
    }

    fn get(&self) -> usize {
        self.transfer(&self.full, &self.empty, || self.next_slot(&self.gets).load(SeqCst))
    }

    /// Two threads must not do this to the same count at once.
    fn next_slot(&self, count: &AtomicUsize) -> &AtomicUsize {
        let so_far = count.load(SeqCst);
        count.store(so_far + 1, SeqCst);
        &self.ring[so_far % self.ring.len()]
    }

    /// A put needs an empty slot and makes a full one. A get is its mirror image.
    fn transfer<T>(&self, needed: &Semaphore, made: &Semaphore, copy: impl Fn() -> T) -> T {
        let result: T;
        match self.locking {
            Locking::Outside => {
                self.mutex.wait();
                needed.wait(); // with the mutex held
                result = copy();
                made.post();
                self.mutex.post();
            }
            Locking::Inside => {
                needed.wait();
                self.mutex.wait();
                result = copy();
                self.mutex.post();
                made.post();
            }
            Locking::Nowhere => {
                needed.wait();
                result = copy();
                made.post();
            }
        }
        result
    }

    fn serve(&self, consumers: usize, each: usize) -> bool {
        exchange(consumers, each, |item| self.put(item), || self.get())
    }
}

fn count_switches(most_slots: usize, items: usize, workers: usize) {
    let mut is_intact = true;
    let measure = |slots: usize| -> Bar {
        let buffer = CondvarBuffer::new(Design::WhileWithTwo, slots);
        let before = inspect::counters().switches;
        is_intact &= support::on_workers(workers, || buffer.serve(1, items));
        let switches = (inspect::counters().switches - before) as usize;
        (counted(slots, "slot"), switches as f64, grouped(switches))
    };
    let sizes: Vec<usize> = (0..most_slots.next_power_of_two().ilog2())
        .map(|power| 1 << power)
        .chain([most_slots])
        .collect();
    let rows: Vec<Bar> = sizes.into_iter().map(measure).collect();
    let is_fewer = rows[rows.len() - 1].1 < rows[0].1;
    say!("Switches to pass {} items on {}:", grouped(items), counted(workers, "worker"));
    support::bars(rows);
    check_claim(is_intact && is_fewer, format!("{most_slots} slots need fewer switches than one"));
}

fn main() {
    const SPOILT: &str = "an item was lost, repeated or out of order";
    const SOUND: &str = "every item arrives once";
    const ALL_THREE: Flaw<'_> = Flaw::Strands(&["producer", "consumer 1", "consumer 2"]);
    let [slots, items, workers, seed] = support::begin(
        "Producers and consumers, by condition variable and by semaphore.",
        [
            Flag::new("--slots", "the largest buffer in the chart", 64, 4..=4_096),
            Flag::new("--items", "items for each bar of the chart", 20_000, 100..=1_000_000),
            Flag::workers(1),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);
    let with_condvars =
        |design: Design| move || assert!(CondvarBuffer::new(design, 1).serve(2, 2), "{SPOILT}");
    let with_semaphores = |locking: Locking, consumers: usize| {
        move || {
            assert!(SemaphoreBuffer::new(locking, 2).serve(consumers, 4 / consumers), "{SPOILT}")
        }
    };

    heading("One slot, one producer, two consumers: waiting with `if`");
    let flaw = Flaw::Says("empty buffer");
    schedules.breaks("the item is gone when its consumer wakes", flaw, with_condvars(Design::If));

    heading("With `while`, but only one condition variable");
    let claim = "a consumer wakes a consumer, and all three sleep";
    schedules.breaks(claim, ALL_THREE, with_condvars(Design::WhileWithOneCondvar));

    heading("With `while` and two condition variables");
    schedules.holds(SOUND, with_condvars(Design::WhileWithTwo));

    heading("Semaphores, with the mutex taken outside");
    let claim = "a thread sleeps with the mutex that its waker needs";
    schedules.breaks(claim, ALL_THREE, with_semaphores(Locking::Outside, 2));

    heading("With the mutex taken inside");
    schedules.holds(SOUND, with_semaphores(Locking::Inside, 2));

    heading("With no mutex, for one producer and one consumer");
    say!("Each has a count of its own, and the semaphores keep them off each other's slots.");
    schedules.holds(SOUND, with_semaphores(Locking::Nowhere, 1));

    heading("More slots, fewer switches");
    count_switches(slots, items, workers);
    support::end()
}
