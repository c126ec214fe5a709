//! Every lock: alone, contended, crowded, and by how long it is held.

use std::hint::black_box;
use std::time::{Duration, Instant};

use fescue::sync::locks::lock_api::{RawMutex, RawRwLock};
use fescue::sync::locks::{self, Contender};
use fescue::sync::monitor::{Discipline, Monitor};
use fescue::sync::{self, RwLockPolicy};

use crate::race::{Bench, Group, Job, On, WORKERS, repeat};

#[derive(Clone, Copy)]
struct Load {
    threads: u64,
    /// Spent inside the lock, and then again outside it.
    work: Duration,
}

impl Load {
    fn work(self) {
        if !self.work.is_zero() {
            let start = Instant::now();
            while start.elapsed() < self.work {}
        }
    }

    /// One operation: `guard` has just been taken.
    fn operation<G: std::ops::DerefMut<Target = u64>>(self, mut guard: G) {
        *guard += 1;
        self.work();
        drop(guard);
        self.work();
    }
}

pub fn mutexes(bench: &mut Bench) {
    let workers = WORKERS as u64;
    for (name, threads) in [("alone", 1), ("contended", workers), ("crowded", 16 * workers)] {
        let load = Load { threads, work: Duration::ZERO };
        every_mutex(&mut Group::new(bench, &format!("lock/{name}")), load);
    }
    for nanoseconds in [100, 1_000, 10_000, 100_000] {
        let load = Load { threads: 2 * workers, work: Duration::from_nanos(nanoseconds) };
        every_mutex(&mut Group::new(bench, &format!("lock/held {:?}", load.work)), load);
    }
}

fn every_mutex(group: &mut Group<'_>, load: Load) {
    raw::<locks::TestAndSetLock>(group, "test-and-set", On::Green, load);
    raw::<locks::BackoffLock>(group, "back-off", On::Green, load);
    raw::<locks::CompareAndSwapLock>(group, "compare-and-swap", On::Green, load);
    raw::<locks::LoadLinkedLock>(group, "load-linked", On::Green, load);
    raw::<locks::TicketLock>(group, "ticket", On::Green, load);
    let threads = load.threads as usize;
    numbered(group, "bounded waiting", load, || locks::bounded_waiting(threads, 0));
    if threads <= 2 {
        numbered(group, "Peterson", load, || locks::peterson(0).into());
    }
    raw::<locks::YieldLock>(group, "yield", On::Green, load);
    raw::<locks::QueueLock>(group, "queue", On::Green, load);
    raw::<locks::FutexLock>(group, "futex", On::Green, load);
    raw::<locks::DecrementLock>(group, "decrement", On::Green, load);
    raw::<locks::TwoPhaseLock>(group, "two-phase", On::Green, load);
    raw::<locks::UniprocessorLock>(group, "uniprocessor", On::Green, load);
    for discipline in [Discipline::Mesa, Discipline::FifoMesa, Discipline::Hoare] {
        let monitor = Monitor::new(discipline, 0);
        let name = format!("{discipline:?} monitor");
        group.share(&name, On::Green, load.threads, |_| load.operation(monitor.enter()));
    }

    let ours = sync::Mutex::new(0_u64);
    group.share("Mutex", On::Green, load.threads, |_| load.operation(ours.lock().unwrap()));
    let lending = sync::PriorityMutex::new(0_u64);
    group.share("PriorityMutex", On::Green, load.threads, |_| {
        load.operation(lending.lock().unwrap());
    });
    let std = std::sync::Mutex::new(0_u64);
    group.share("std", On::Os, load.threads, |_| load.operation(std.lock().unwrap()));
    raw::<parking_lot::RawMutex>(group, "parking_lot", On::Os, load);
}

fn raw<R: RawMutex + Sync>(group: &mut Group<'_>, name: &str, on: On, load: Load) {
    let lock: locks::Mutex<R, u64> = locks::Mutex::new(0);
    group.share(name, on, load.threads, |_| load.operation(lock.lock()));
}

fn numbered(group: &mut Group<'_>, name: &str, load: Load, make: impl Fn() -> Vec<Contender<u64>>) {
    let job = |mut me: Contender<u64>| -> Job<'_> { repeat(move |_| load.operation(me.lock())) };
    group.race(name, On::Green, || {
        make().into_iter().take(load.threads as usize).map(job).collect()
    });
}

pub fn rwlocks(bench: &mut Bench) {
    for (name, threads, period) in
        [("alone", 1, 1024), ("1 write in 1024", 8, 1024), ("1 write in 8", 8, 8)]
    {
        let mix = Mix { threads, period };
        let group = &mut Group::new(bench, &format!("rwlock/{name}"));
        for policy in [RwLockPolicy::Fair, RwLockPolicy::PreferReaders, RwLockPolicy::PreferWriters]
        {
            let ours = sync::RwLock::with_policy(0, policy);
            let (read, write) = (|| *ours.read().unwrap(), || *ours.write().unwrap() += 1);
            mix.run(group, &format!("RwLock, {policy:?}"), On::Green, read, write);
        }
        mix.raw::<locks::RwLockFromSemaphores>(group, "from semaphores", On::Green);
        mix.raw::<locks::RwLockFromMonitor>(group, "from a monitor", On::Green);
        let std = std::sync::RwLock::new(0_u64);
        mix.run(group, "std", On::Os, || *std.read().unwrap(), || *std.write().unwrap() += 1);
        mix.raw::<parking_lot::RawRwLock>(group, "parking_lot", On::Os);
    }
}

#[derive(Clone, Copy)]
struct Mix {
    threads: u64,
    /// One operation in this many is a write. A power of two, to spare a division.
    period: u64,
}

impl Mix {
    fn run(
        self,
        group: &mut Group<'_>,
        name: &str,
        on: On,
        read: impl Fn() -> u64 + Sync,
        write: impl Fn() + Sync,
    ) {
        group.share(name, on, self.threads, |n| match n & (self.period - 1) {
            0 => write(),
            _ => _ = black_box(read()),
        });
    }

    fn raw<R: RawRwLock + Sync>(self, group: &mut Group<'_>, name: &str, on: On) {
        let lock: locks::RwLock<R, u64> = locks::RwLock::new(0);
        self.run(group, name, on, || *lock.read(), || *lock.write() += 1);
    }
}
