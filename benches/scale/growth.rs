//! Operations and memory with up to a million live threads, on two workers and 256 KiB stacks.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::Runtime;
use fescue::sync::{Condvar, Mutex, Semaphore};
use fescue::thread::{self, JoinHandle};
use testkit::status_kib;

use super::{Section, nanos_each};

pub const GROWTH: Section = Section {
    name: "growth",
    heading: "Live threads | spawn fresh, ns | wake all, ns | yield, ns | sleep, ns | lock hand-off, ns | end and join, ns | KiB parked",
    cases: &["10000", "100000", "1000000"],
    measure: growth,
};

pub const CHURN: Section = Section {
    name: "churn",
    heading: "Short threads | ns each | MiB after the first tenth | MiB at the end",
    cases: &["10000000"],
    measure: churn,
};

pub const BURST: Section = Section {
    name: "burst",
    heading: "Threads at once | MiB at the peak | s until under 100 MiB | MiB 2 s later | MiB at the next burst's peak",
    cases: &["10000", "1000000"],
    measure: burst,
};

/// Each is more than a thread could be made to do between two phases by accident.
const REPEATS: usize = 4;

fn footprint_kib() -> f64 {
    (status_kib("VmRSS") + status_kib("VmPTE")) as f64
}

/// Steps all threads through phases, and parks them in between.
struct Phases {
    threads: usize,
    current: Mutex<usize>,
    changed: Condvar,
    arrivals: AtomicUsize,
    all_arrived: Semaphore,
}

impl Phases {
    fn wait_for(&self, phase: usize) {
        let current = self.current.lock().unwrap();
        if self.arrivals.fetch_add(1, SeqCst) + 1 == phase * self.threads {
            self.all_arrived.post();
        }
        drop(self.changed.wait_while(current, |current| *current < phase));
    }

    fn begin_next(&self) {
        *self.current.lock().unwrap() += 1;
        self.changed.notify_all();
    }

    fn time_next(&self) -> f64 {
        nanos_each(self.threads, || {
            self.begin_next();
            self.all_arrived.wait();
        })
    }
}

fn live(phases: &Phases) {
    static TURNSTILE: Semaphore = Semaphore::new(1);
    phases.wait_for(1);
    phases.wait_for(2);
    (0..REPEATS).for_each(|_| thread::yield_now());
    phases.wait_for(3);
    (0..REPEATS).for_each(|_| thread::sleep(Duration::from_micros(100)));
    phases.wait_for(4);
    for _ in 0..REPEATS {
        // First come, first served, and held across a yield, so every release is a hand-off.
        TURNSTILE.wait();
        thread::yield_now();
        TURNSTILE.post();
    }
    phases.wait_for(5);
}

fn growth(case: &str) -> Vec<String> {
    let threads: usize = case.parse().unwrap();
    let phases: &'static Phases = Box::leak(Box::new(Phases {
        threads,
        current: Mutex::new(0),
        changed: Condvar::new(),
        arrivals: AtomicUsize::new(0),
        all_arrived: Semaphore::new(0),
    }));
    let runtime = Runtime::builder().workers(2).stack_size(256 << 10).build().unwrap();
    let before = runtime.run(footprint_kib);
    let kib_each = || format!("{:.1}", (footprint_kib() - before) / threads as f64);
    runtime.run(|| {
        let mut handles: Vec<JoinHandle<()>> = Vec::with_capacity(threads);
        let spawn: f64 = nanos_each(threads, || {
            handles.extend((0..threads).map(|_: usize| thread::spawn(move || live(phases))));
            phases.all_arrived.wait();
        });
        let (parked, wake) = (kib_each(), phases.time_next());
        let [yields, sleeps, hand_offs] =
            [(); 3].map(|()| (phases.time_next() - wake) / REPEATS as f64);
        let end = nanos_each(threads, || {
            phases.begin_next();
            handles.into_iter().for_each(|handle| handle.join().unwrap());
        });
        [spawn, wake, yields, sleeps, hand_offs, end]
            .iter()
            .map(|nanos| format!("{nanos:.0}"))
            .chain([parked])
            .collect()
    })
}

fn churn(case: &str) -> Vec<String> {
    let total: usize = case.parse().unwrap();
    let mebibytes_after = |count: usize| {
        thread::scope(|s| {
            (0..count).for_each(|i| drop(s.spawn(move || drop(black_box(vec![i; 4])))))
        });
        format!("{:.1}", footprint_kib() / 1024.0)
    };
    let mut cells: Vec<String> = Vec::new();
    let runtime = Runtime::builder().workers(2).build().unwrap();
    let nanos = nanos_each(total, || {
        runtime.run(|| cells.extend([total / 10, total - total / 10].map(mebibytes_after)))
    });
    cells.insert(0, format!("{nanos:.0}"));
    cells
}

fn burst(case: &str) -> Vec<String> {
    const PATIENCE: Duration = Duration::from_secs(120);
    let threads: usize = case.parse().unwrap();
    let mebibytes = || footprint_kib() / 1024.0;
    let peak = || {
        let (has_begun, may_end) = (Semaphore::new(0), Semaphore::new(0));
        let handle = || {
            black_box(vec![String::from("a handler's text"); 10]);
            has_begun.post();
            may_end.wait();
        };
        thread::scope(|s| {
            (0..threads).for_each(|_| drop(s.spawn(handle)));
            (0..threads).for_each(|_| has_begun.wait());
            let peak = mebibytes();
            (0..threads).for_each(|_| may_end.post());
            peak
        })
    };
    let (first, ended) = (peak(), Instant::now());
    while mebibytes() >= 100.0 && ended.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(100));
    }
    let seconds = ended.elapsed().as_secs_f64();
    thread::sleep(Duration::from_secs(2));
    [first, seconds, mebibytes(), peak()].map(|figure| format!("{figure:.1}")).into()
}
