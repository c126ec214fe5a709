//! Busy threads of several shapes, which count their work and end when they are told to.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, OnceLock, mpsc};
use std::time::{Duration, Instant};

use fescue::{Runtime, RuntimeBuilder, thread};
use testkit::{runtime, watchdog, work_unit};

/// The units of work in a slice.
pub const SLICE: usize = 1000;

/// The work between two switches of a thread that blocks or yields: well under a quantum.
const STEP: usize = SLICE / 10;

/// The slice is long beside the time for which a crowded kernel keeps the monitor waiting.
pub fn long_slices(workers: usize) -> RuntimeBuilder {
    runtime(workers).slice(testkit::unit_time() * SLICE as u32).max_spares(0)
}

/// Lets the busy threads go on for a moment. For the OS thread that watches them.
pub fn pause() {
    std::thread::sleep(Duration::from_millis(1));
}

/// A set of busy threads, and the work that they have done.
pub struct Load {
    units: AtomicUsize,
    is_stopped: AtomicBool,
    /// The threads wait for this, so that they do not compete with the one that spawns them.
    all_spawned: OnceLock<()>,
    /// Threads that were spawned and have not run yet.
    unstarted: AtomicUsize,
    epoch: Instant,
    /// In nanoseconds since `epoch`.
    deadline: AtomicU64,
    units_past_deadline: AtomicUsize,
}

/// Stops its load when it is dropped, so that a failed test leaves no thread busy.
pub struct Running(pub &'static Load);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// Runs `test` under a watchdog on the calling OS thread, beside a new runtime of green threads.
pub fn from_outside<T>(settings: RuntimeBuilder, test: impl FnOnce(&Runtime) -> T) -> T {
    watchdog(|| {
        let runtime = settings.build().unwrap();
        assert!(runtime.run(thread::is_green));
        test(&runtime)
    })
}

impl Load {
    /// Returns once `groups` of `shape` are spawned. A green thread spawns them, so that they
    /// start as ordinary ready threads.
    pub fn start(runtime: &Runtime, shape: Shape, groups: usize) -> Running {
        let load: &'static Load = Box::leak(Box::new(Load {
            units: AtomicUsize::new(0),
            is_stopped: AtomicBool::new(false),
            all_spawned: OnceLock::new(),
            unstarted: AtomicUsize::new(0),
            epoch: Instant::now(),
            deadline: AtomicU64::new(u64::MAX),
            units_past_deadline: AtomicUsize::new(0),
        }));
        let (running, (spawned, all_spawned)) = (Running(load), mpsc::channel());
        runtime.spawn(move || {
            thread::without_preemption(|| {
                (0..groups).for_each(|_| shape(load));
                load.all_spawned.set(()).unwrap();
                spawned.send(()).unwrap();
            });
        });
        all_spawned.recv().unwrap();
        running
    }

    pub fn units(&self) -> usize {
        self.units.load(SeqCst)
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    /// Waits until every thread has run, or `limit` units are done.
    pub fn warm_up(&self, limit: usize) {
        while self.unstarted.load(SeqCst) > 0 && self.units() < limit {
            pause();
        }
    }

    /// Sleeps, and returns the units done between the end of the sleep and the caller's next run.
    /// Only one thread may call it at a time.
    pub fn oversleep(&self, length: Duration) -> usize {
        self.units_past_deadline.store(0, SeqCst);
        self.deadline.store((self.epoch.elapsed() + length).as_nanos() as u64, SeqCst);
        thread::sleep(length);
        self.deadline.store(u64::MAX, SeqCst);
        self.units_past_deadline.load(SeqCst)
    }

    /// Does that many units, or returns false as soon as the load is stopped.
    pub fn work(&self, units: usize) -> bool {
        for _ in 0..units {
            if self.is_stopped() {
                return false;
            }
            work_unit();
            self.units.fetch_add(1, SeqCst);
            if self.epoch.elapsed().as_nanos() as u64 > self.deadline.load(SeqCst) {
                self.units_past_deadline.fetch_add(1, SeqCst);
            }
        }
        true
    }

    fn spawn(&'static self, body: impl FnOnce() + Send + 'static) {
        self.unstarted.fetch_add(1, SeqCst);
        thread::spawn(move || {
            self.all_spawned.wait();
            self.unstarted.fetch_sub(1, SeqCst);
            body();
        });
    }
}

/// Spawns one group of threads that stay busy until the load is stopped.
pub type Shape = fn(&'static Load);

pub fn spinner(load: &'static Load) {
    load.spawn(move || while load.work(STEP) {});
}

pub fn yielder(load: &'static Load) {
    load.spawn(move || {
        while load.work(STEP) {
            thread::yield_now();
        }
    });
}

/// Two threads that wake each other.
pub fn pair(load: &'static Load) {
    let ((ping, pings), (pong, pongs)) = (mpsc::channel(), mpsc::channel());
    ping.send(()).unwrap();
    for (from, to) in [(pings, pong), (pongs, ping)] {
        load.spawn(move || while from.recv().is_ok() && load.work(STEP) && to.send(()).is_ok() {});
    }
}

/// Four stages, with room for one item between each and the next.
pub fn pipeline(load: &'static Load) {
    let (first, mut from) = mpsc::sync_channel(1);
    load.spawn(move || while load.work(STEP) && first.send(()).is_ok() {});
    for _ in 0..2 {
        let (to, next) = mpsc::sync_channel(1);
        load.spawn(move || while from.recv().is_ok() && load.work(STEP) && to.send(()).is_ok() {});
        from = next;
    }
    load.spawn(move || while from.recv().is_ok() && load.work(STEP) {});
}

/// Four threads that work in step.
pub fn barrier(load: &'static Load) {
    const THREADS: usize = 4;
    let shared = Arc::new((Barrier::new(THREADS), AtomicUsize::new(usize::MAX)));
    for _ in 0..THREADS {
        let shared = Arc::clone(&shared);
        load.spawn(move || {
            // All must leave after the same phase, or the rest would wait for ever.
            let (barrier, last_phase) = &*shared;
            for phase in (0..).take_while(|&phase| phase <= last_phase.load(SeqCst)) {
                if !load.work(STEP) {
                    last_phase.fetch_min(phase + 1, SeqCst);
                }
                barrier.wait();
            }
        });
    }
}

/// A thread that forks and joins one binary tree after another.
pub fn tree(load: &'static Load) {
    fn fork(load: &'static Load, depth: usize) {
        if load.work(STEP) && depth > 0 {
            let children = [(); 2].map(|()| thread::spawn(move || fork(load, depth - 1)));
            children.into_iter().for_each(|child| child.join().unwrap());
        }
    }
    load.spawn(move || {
        while !load.is_stopped() {
            fork(load, 3);
        }
    });
}

/// Threads that each spawn a successor and end.
pub fn spawn_chain(load: &'static Load) {
    fn link(load: &'static Load) {
        if load.work(STEP) {
            thread::spawn(move || link(load));
        }
    }
    load.spawn(move || link(load));
}

/// Computes nearly all the time, yet is always woken by a timer and never uses up a slice.
pub fn napper(load: &'static Load) {
    load.spawn(move || {
        while load.work(SLICE * 2 / 5) {
            thread::sleep(Duration::from_micros(1));
        }
    });
}

/// Runs only briefly after each sleep. A few of them fill a worker.
pub fn sleeper(load: &'static Load) {
    load.spawn(move || {
        while load.work(10) {
            thread::sleep(Duration::from_micros(200));
        }
    });
}
