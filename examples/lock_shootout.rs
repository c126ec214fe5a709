//! Every lock, judged three ways: does it exclude, does everybody get a turn, and how fast is it?
//! Then the worst case for a lock that spins: its holder is preempted, and a crowd is waiting.

mod support;

use std::hint::spin_loop;
use std::sync::atomic::{AtomicBool as Switch, AtomicUsize as Tally};
use std::time::{Duration, Instant};

use fescue::explore::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use fescue::inspect::{self, EventKind};
use fescue::sync::locks::{self, Contender, lock_api::RawMutex, *};
use fescue::sync::{self, Arc, Barrier, PriorityMutex, Semaphore};
use fescue::thread::{self};
use support::{Flag, Flaw, Schedules, bar, check_claim, counted, grouped, heading, say};

/// One thread's way into a lock. It runs its argument as the critical section.
type Key = Box<dyn FnMut(&dyn Fn()) + Send>;

/// Makes a lock, and keys for so many threads.
type Maker = fn(usize) -> Vec<Key>;

const LOCKS: [(&str, Maker); 16] = [
    ("test-and-set", classic::<TestAndSetLock>),
    ("compare-and-swap", classic::<CompareAndSwapLock>),
    ("load-linked", classic::<LoadLinkedLock>),
    ("backoff", classic::<BackoffLock>),
    ("ticket", classic::<TicketLock>),
    ("bounded waiting", |threads| numbered(bounded_waiting(threads, ()))),
    ("Peterson (2 threads)", |_| numbered(peterson(()).into())),
    ("yield", classic::<YieldLock>),
    ("queue", classic::<QueueLock>),
    ("uniprocessor", classic::<UniprocessorLock>),
    ("futex", classic::<FutexLock>),
    ("decrement", classic::<DecrementLock>),
    ("two-phase", classic::<TwoPhaseLock>),
    ("Mutex", |threads| {
        keys(threads, sync::Mutex::new(()), |lock, section| {
            holding(lock.lock(), section);
        })
    }),
    ("PriorityMutex", |threads| {
        keys(threads, PriorityMutex::new(()), |lock, section| {
            holding(lock.lock(), section);
        })
    }),
    ("Semaphore", |threads| {
        keys(threads, Semaphore::new(1), |lock, section| {
            holding(lock.acquire(), section);
        })
    }),
];

/// Testing the flag and setting it are two steps, and another thread can come between them.
fn naive_flag(threads: usize) -> Vec<Key> {
    keys(threads, AtomicBool::new(false), |flag, section| {
        while flag.load(Acquire) {
            spin_loop();
        }
        flag.store(true, Relaxed);
        section();
        flag.store(false, Release);
    })
}

fn holding<Guard>(_guard: Guard, section: &dyn Fn()) {
    section();
}

fn keys<L: Send + Sync + 'static>(threads: usize, lock: L, enter: fn(&L, &dyn Fn())) -> Vec<Key> {
    let key = |lock: Arc<L>| -> Key { Box::new(move |section| enter(&lock, section)) };
    std::iter::repeat_n(Arc::new(lock), threads).map(key).collect()
}

fn classic<R: RawMutex + Send + Sync + 'static>(threads: usize) -> Vec<Key> {
    keys(threads, locks::Mutex::new(()), |lock: &locks::Mutex<R, ()>, section| {
        holding(lock.lock(), section);
    })
}

fn numbered(contenders: Vec<Contender<()>>) -> Vec<Key> {
    let key =
        |mut one: Contender<()>| -> Key { Box::new(move |section| holding(one.lock(), section)) };
    contenders.into_iter().map(key).collect()
}

/// Runs `part` on a thread for each key, and `meanwhile` on this one.
fn hand_out(keys: Vec<Key>, part: impl Fn(usize, Key) + Sync, meanwhile: impl FnOnce()) {
    let part: &(dyn Fn(usize, Key) + Sync) = &part;
    thread::scope(|scope| {
        for (me, key) in keys.into_iter().enumerate() {
            support::start(scope, format!("contender {me}"), move || part(me, key));
        }
        meanwhile();
    });
}

/// The critical section. It loses an update if two threads are in it together.
fn increment(counter: &AtomicUsize) {
    let loaded = counter.load(Relaxed);
    counter.store(loaded + 1, Relaxed);
}

fn two_increments(maker: Maker) {
    let counter = AtomicUsize::new(0);
    hand_out(maker(2), |_, mut key| key(&|| increment(&counter)), || ());
    assert!(counter.into_inner() == 2, "both were inside, and an update was lost");
}

struct Score {
    per_second: f64,
    /// The turns of the least lucky thread, as a share of the luckiest one's.
    fairness: f64,
    lost: usize,
}

fn contend(keys: Vec<Key>, time: Duration) -> Score {
    let (counter, stop): (AtomicUsize, Switch) = Default::default();
    let turns: Vec<Tally> = keys.iter().map(|_| Tally::new(0)).collect();
    let (start, queued): (Barrier, Tally) = (Barrier::new(keys.len() + 1), Tally::new(1));
    let compete = |me: usize, mut key: Key| {
        if me == 0 {
            // Everybody begins in line. Otherwise the first would have a slice with no rival.
            key(&|| {
                start.wait();
                while queued.load(Relaxed) < turns.len() {
                    thread::yield_now();
                }
            });
        } else {
            start.wait();
            queued.fetch_add(1, Relaxed);
        }
        let mut mine: usize = 0;
        while mine == 0 || !stop.load(Relaxed) {
            key(&|| increment(&counter));
            mine += 1;
        }
        turns[me].store(mine, Relaxed);
    };
    let began = Instant::now();
    hand_out(keys, compete, || {
        start.wait();
        thread::sleep(time);
        stop.store(true, Relaxed);
    });
    let mut turns: Vec<usize> = turns.into_iter().map(Tally::into_inner).collect();
    turns.sort_unstable();
    let total: usize = turns.iter().sum();
    Score {
        per_second: total as f64 / began.elapsed().as_secs_f64(),
        fairness: turns[0] as f64 / turns[turns.len() - 1] as f64,
        lost: total - counter.into_inner(),
    }
}

fn shoot_out(threads: usize, workers: usize, time: Duration) {
    heading(format!("{threads} threads on {}, for {time:?} a lock", counted(workers, "worker")));
    let scores = LOCKS.map(|(name, maker)| {
        (name, support::on_workers(workers, || contend(maker(threads), time)))
    });
    let best = scores.iter().map(|one| one.1.per_second).fold(1.0, f64::max);
    let row = |(name, Score { per_second, fairness, lost }): &(&str, Score)| -> [String; 6] {
        [
            name.to_string(),
            grouped(*lost),
            bar(*fairness, 16),
            format!("{:.0}%", fairness * 100.0),
            bar(per_second / best, 24),
            grouped(*per_second as usize),
        ]
    };
    support::table(["", "lost", "fairness", "", "speed", "a second"], scores.iter().map(row));
    check_claim(scores.iter().all(|one| one.1.lost == 0), "no lock lost an update");
}

/// How the waiters' turns on the worker ended, and how long those turns were in all.
#[derive(Default)]
struct Waste {
    slices: usize,
    yields: usize,
    parks: usize,
    time: Duration,
}

/// The holder never gives up the worker, and keeps the lock until every waiter has come for it.
fn behind_a_preempted_holder(maker: Maker, threads: usize) -> Waste {
    let mut keys = maker(threads);
    let mut own_key = keys.pop().expect("there are several threads");
    let (arrived, go): (Tally, Barrier) = (Tally::new(0), Barrier::new(threads));
    let wait = |_: usize, mut key: Key| {
        go.wait();
        arrived.fetch_add(1, Relaxed);
        key(&|| ());
    };
    let recording = sync::OnceLock::new();
    let linger = || {
        go.wait();
        while arrived.load(Relaxed) < threads - 1 {
            spin_loop();
        }
    };
    hand_out(keys, wait, || own_key(&|| _ = recording.set(inspect::record(linger).1)));

    let (mut waste, holder) = (Waste::default(), thread::current().id());
    let turns = recording.get().expect("the holder has been inside").turns();
    for turn in turns.iter().filter(|turn| turn.thread != holder) {
        match turn.ended_by {
            EventKind::Preempt => waste.slices += 1,
            EventKind::Yield => waste.yields += 1,
            EventKind::Park { reason } if reason != "Barrier" => waste.parks += 1,
            _ => continue,
        }
        waste.time += turn.end - turn.start;
    }
    waste
}

fn preempt_the_holder(threads: usize) {
    heading(format!("{threads} threads on 1 worker, and the holder is preempted"));
    let makers = [classic::<TestAndSetLock>, classic::<YieldLock>, classic::<QueueLock>];
    let [spin, yielding, queue] =
        makers.map(|maker| support::on_workers(1, || behind_a_preempted_holder(maker, threads)));
    let longest = spin.time.max(yielding.time).max(queue.time);
    let row = |name: &str, waste: &Waste| -> [String; 6] {
        let [slices, yields, parks] = [waste.slices, waste.yields, waste.parks].map(grouped);
        let share = waste.time.div_duration_f64(longest);
        [name.into(), slices, yields, parks, bar(share, 24), format!("{:.1?}", waste.time)]
    };
    say!("What the {} waiters did until the holder could let go:", threads - 1);
    support::table(
        ["", "whole slices", "yields", "parks", "the worker's time", ""],
        [row("test-and-set", &spin), row("yield", &yielding), row("queue", &queue)],
    );
    // Any waiter can be preempted at any point, so a few fall outside their lock's pattern.
    let most = threads / 2;
    check_claim(spin.slices >= most, "a waiter that spins wastes a slice whenever it runs");
    check_claim(yielding.yields >= most, "a waiter that yields wastes a switch whenever it runs");
    check_claim(
        queue.parks >= most,
        "a waiter in the queue parks, and runs no more until its turn",
    );
}

fn main() {
    let [threads, crowd, millis, workers, seed] = support::begin(
        "Every lock, judged on correctness, fairness and speed.",
        [
            Flag::new("--threads", "threads that contend in the charts", 4, 2..=64),
            Flag::new("--crowd", "threads around the preempted holder", 100, 10..=1_000),
            Flag::new("--millis", "length of each lock's run", 50, 1..=10_000),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed).up_to(2);

    heading("The naive flag: wait until it is down, then raise it");
    schedules.breaks("it lets two in", Flaw::Says("both"), || two_increments(naive_flag));

    heading("The real locks, under the same check");
    for (name, maker) in LOCKS {
        schedules.holds(&format!("{name} excludes"), move || two_increments(maker));
    }
    say!("\nBelow, fairness is the turns of the least lucky thread as a share of the luckiest's.");

    shoot_out(threads, 1, Duration::from_millis(millis as u64));
    if workers > 1 {
        shoot_out(threads, workers, Duration::from_millis(millis as u64));
    }
    preempt_the_holder(crowd);
    support::end()
}
