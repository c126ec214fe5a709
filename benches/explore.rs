//! Schedules a second beside the shuttle crate, on the same programs, both choosing at random.
//!
//! `cargo bench --bench explore --features shuttle`

use std::time::Duration;

use fescue::explore::{Explorer, Random};
use shuttle::scheduler::RandomScheduler;

const SCHEDULES: usize = 3_000;
const SEED: u64 = 1;

/// The two take turns this often, and each is credited with its best round.
const ROUNDS: usize = 5;

/// The programs, over whichever `thread`, `sync` and `atomic` are in scope.
macro_rules! programs {
    () => {
        use std::sync::Arc;

        pub const PROGRAMS: [(&str, fn()); 3] = [
            ("3 threads add to an atomic", atomic_counter),
            ("3 threads add under a mutex", locked_counter),
            ("a buffer of one slot", buffer),
        ];

        /// Runs `work` on `count` new threads, and returns what they shared.
        fn share<S: Send + Sync + 'static>(state: S, count: usize, work: fn(&S, usize)) -> Arc<S> {
            let state = Arc::new(state);
            let start = |number: usize| {
                let state = Arc::clone(&state);
                thread::spawn(move || work(&state, number))
            };
            let threads: Vec<thread::JoinHandle<()>> = (0..count).map(start).collect();
            threads.into_iter().for_each(|one| one.join().unwrap());
            state
        }

        fn atomic_counter() {
            let add = |total: &atomic::AtomicU32, _: usize| {
                (0..10).for_each(|_| _ = total.fetch_add(1, atomic::Ordering::SeqCst));
            };
            assert_eq!(share(0.into(), 3, add).load(atomic::Ordering::SeqCst), 30);
        }

        fn locked_counter() {
            let add = |total: &sync::Mutex<u32>, _: usize| {
                (0..5).for_each(|_| *total.lock().unwrap() += 1);
            };
            assert_eq!(*share(sync::Mutex::new(0), 3, add).lock().unwrap(), 15);
        }

        fn buffer() {
            type Slot = (sync::Mutex<bool>, sync::Condvar);
            let fill_or_empty = |(slot, changed): &Slot, number: usize| {
                let fills = number == 0;
                for _ in 0..5 {
                    let mut is_full = slot.lock().unwrap();
                    while *is_full == fills {
                        is_full = changed.wait(is_full).unwrap();
                    }
                    *is_full = fills;
                    changed.notify_one();
                }
            };
            let slot = (sync::Mutex::new(false), sync::Condvar::new());
            assert!(!*share(slot, 2, fill_or_empty).0.lock().unwrap());
        }
    };
}

mod ours {
    use fescue::{explore::atomic, sync, thread};
    programs!();
}

mod theirs {
    use shuttle::{sync, sync::atomic, thread};
    programs!();
}

/// Of all the process's threads, so that other load on the machine matters little.
fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// `explore` returns how many schedules it ran.
fn rate(explore: impl FnOnce() -> usize) -> f64 {
    let start = processor_time();
    assert_eq!(explore(), SCHEDULES);
    SCHEDULES as f64 / (processor_time() - start).as_secs_f64()
}

fn main() {
    println!("{:30} {:>9} {:>9} {:>6}", "schedules a second", "fescue", "shuttle", "ratio");
    for ((name, ours), (_, theirs)) in ours::PROGRAMS.into_iter().zip(theirs::PROGRAMS) {
        let (mut our_best, mut their_best): (f64, f64) = (0.0, 0.0);
        for _ in 0..ROUNDS {
            our_best = our_best.max(rate(|| {
                let random = Random::new(SEED, SCHEDULES as u64);
                Explorer::new().strategy(random).run(ours).unwrap().schedules() as usize
            }));
            their_best = their_best.max(rate(|| {
                let random = RandomScheduler::new_from_seed(SEED, SCHEDULES);
                shuttle::Runner::new(random, shuttle::Config::default()).run(theirs)
            }));
        }
        println!("{name:30} {our_best:9.0} {their_best:9.0} {:6.1}", our_best / their_best);
    }
}
