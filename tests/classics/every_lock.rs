//! One suite for everything that can serve as a mutex.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::sync::locks::lock_api::{RawMutexTimed, RawRwLockTimed};
use fescue::sync::locks::*;
use fescue::sync::monitor::{Discipline, Monitor};
use fescue::{park, thread};
use testkit::{on_each_runtime, on_workers};

use crate::support::{BRIEF, assert_panics, panic_quietly, yield_until};

#[derive(Clone, Copy)]
pub enum WaitLimit {
    Block,
    Try,
    For(Duration),
}
use WaitLimit::{Block, For, Try};

/// One thread's way to a locked number.
pub trait Handle: Send {
    /// Runs `body` under the lock, or returns false if it gave up.
    fn hold(&mut self, limit: WaitLimit, body: &mut dyn FnMut(&mut u64)) -> bool;
}

pub type Handles = Vec<Box<dyn Handle>>;

macro_rules! handle {
    ([$($generics:tt)*] $lock:ty, $block:ident, $try:ident, $timed:ident) => {
        impl<$($generics)*> Handle for $lock {
            fn hold(&mut self, limit: WaitLimit, body: &mut dyn FnMut(&mut u64)) -> bool {
                let guard = match limit {
                    Block => Some(self.$block()),
                    Try => self.$try(),
                    For(timeout) => self.$timed(timeout),
                };
                guard.map(|mut guard| body(&mut guard)).is_some()
            }
        }
    };
}

handle!([R: RawMutexTimed<Duration = Duration> + Send + Sync] Arc<Mutex<R, u64>>, lock, try_lock, try_lock_for);
handle!([R: RawRwLockTimed<Duration = Duration> + Send + Sync] Arc<RwLock<R, u64>>, write, try_write, try_write_for);
handle!([] Contender<u64>, lock, try_lock, try_lock_for);
handle!([] Arc<Monitor<u64>>, enter, try_enter, enter_timeout);

pub fn shared<L>(lock: L) -> Handles
where
    Arc<L>: Handle + 'static,
{
    let lock = Arc::new(lock);
    numbered((0..4).map(|_| lock.clone()))
}

pub fn mutex<R: RawMutexTimed<Duration = Duration> + Send + Sync + 'static>() -> Handles {
    shared(Mutex::<R, u64>::new(0))
}

fn numbered(handles: impl IntoIterator<Item = impl Handle + 'static>) -> Handles {
    handles.into_iter().map(|handle| Box::new(handle) as _).collect()
}

/// Has every handle try an increment until `done`, and checks that none overlapped or was lost.
fn increment_together(
    handles: &mut [Box<dyn Handle>],
    limit: impl Fn(u64) -> WaitLimit + Sync,
    linger: impl Fn(u64) + Sync,
    done: impl Fn(u64) -> bool + Sync,
) {
    let (inside, entries) = (AtomicBool::new(false), AtomicU64::new(0));
    let work = |handle: &mut Box<dyn Handle>| {
        for round in (0..).take_while(|&round| !done(round)) {
            let entered = handle.hold(limit(round), &mut |number| {
                assert!(!inside.swap(true, SeqCst), "two threads are inside");
                let seen = *number;
                linger(round);
                *number = seen + 1;
                entries.fetch_add(1, SeqCst);
                inside.store(false, SeqCst);
            });
            assert!(entered || !matches!(limit(round), Block));
        }
    };
    thread::scope(|s| handles.iter_mut().for_each(|handle| _ = s.spawn(|| work(handle))));
    let free = handles[0].hold(Try, &mut |number| assert_eq!(*number, entries.load(SeqCst)));
    assert!(free, "the lock was left held");
}

fn yield_sometimes(round: u64) {
    if round.is_multiple_of(4) {
        thread::yield_now();
    }
}

fn excludes_and_progresses(make: fn() -> Handles) {
    on_each_runtime(|| increment_together(&mut make(), |_| Block, yield_sometimes, |n| n == 20));
}

/// Two threads go as fast as they can, so that their entry sections overlap or are preempted.
fn excludes_in_a_tight_race(make: fn() -> Handles) {
    for workers in [1, 2] {
        on_workers(workers, || {
            let end = Instant::now() + Duration::from_millis(30);
            let done = |round| round % 16 == 15 && Instant::now() > end;
            increment_together(&mut make()[..2], |_| Block, |_| (), done);
        });
    }
}

fn survives_waiters_giving_up(make: fn() -> Handles) {
    let limit = |round| match round % 8 {
        0 => Block,
        1 => Try,
        _ => For(Duration::from_micros(round % 30)),
    };
    on_each_runtime(|| increment_together(&mut make(), limit, yield_sometimes, |n| n == 60));
}

fn gives_up_only_while_held(make: fn() -> Handles) {
    on_workers(2, || {
        let mut handles = make();
        let [holder, other, ..] = &mut handles[..] else { unreachable!() };
        holder.hold(Block, &mut |_| {
            let start = Instant::now();
            for limit in [Try, For(Duration::ZERO), For(BRIEF)] {
                assert!(!other.hold(limit, &mut |_| ()));
            }
            assert!(start.elapsed() >= BRIEF, "it gave up early");
        });
        for limit in [Try, For(Duration::ZERO), For(Duration::MAX)] {
            assert!(holder.hold(limit, &mut |_| ()) && other.hold(limit, &mut |_| ()));
        }
    });
}

fn waiter_outlasts_unparks_and_a_panic(make: fn() -> Handles) {
    on_each_runtime(|| {
        let mut handles = make();
        let [holder, waiter, ..] = &mut handles[..] else { unreachable!() };
        let held = AtomicBool::new(false);
        thread::scope(|s| {
            let waiter = s.spawn(|| {
                yield_until(|| held.load(SeqCst));
                waiter.hold(For(Duration::MAX), &mut |number| assert_eq!(*number, 7))
            });
            assert_panics("on purpose", || {
                holder.hold(Block, &mut |number| {
                    held.store(true, SeqCst);
                    for _ in 0..5 {
                        thread::yield_now();
                        park::unpark(waiter.thread());
                    }
                    *number = 7;
                    panic_quietly();
                })
            });
            assert!(waiter.join().unwrap());
        });
    });
}

fn between_kinds_of_thread(make: fn() -> Handles) {
    on_workers(1, || {
        let mut handles = make();
        let [green, os, ..] = &mut handles[..] else { unreachable!() };
        let add = |handle: &mut Box<dyn Handle>| {
            for _ in 0..10 {
                handle.hold(Block, &mut |number| {
                    let seen = *number;
                    thread::sleep(Duration::from_micros(50));
                    *number = seen + 1;
                });
            }
        };
        std::thread::scope(|s| {
            s.spawn(|| add(os));
            add(green);
        });
        green.hold(Block, &mut |number| assert_eq!(*number, 20));
    });
}

macro_rules! suite {
    ($($lock:ident: $make:expr;)*) => {$(
        mod $lock {
            use super::*;

            #[test]
            fn excludes_and_lets_every_thread_finish() {
                excludes_and_progresses(|| $make);
            }

            #[test]
            fn excludes_when_entries_race() {
                excludes_in_a_tight_race(|| $make);
            }

            #[test]
            fn is_neither_lost_nor_shared_when_timeouts_race_with_unlocks() {
                survives_waiters_giving_up(|| $make);
            }

            #[test]
            fn try_and_timed_forms_fail_only_while_it_is_held() {
                gives_up_only_while_held(|| $make);
            }

            #[test]
            fn admits_a_waiter_after_a_panic_but_not_on_a_stray_unpark() {
                waiter_outlasts_unparks_and_a_panic(|| $make);
            }

            #[test]
            fn is_shared_by_green_and_os_threads() {
                between_kinds_of_thread(|| $make);
            }
        }
    )*};
}

suite! {
    test_and_set: mutex::<TestAndSetLock>();
    backoff: mutex::<BackoffLock>();
    compare_and_swap: mutex::<CompareAndSwapLock>();
    load_linked: mutex::<LoadLinkedLock>();
    ticket: mutex::<TicketLock>();
    bounded_test_and_set: numbered(bounded_waiting(4, 0));
    petersons: numbered(peterson(0));
    yielding: mutex::<YieldLock>();
    queue: mutex::<QueueLock>();
    futex: mutex::<FutexLock>();
    decrement: mutex::<DecrementLock>();
    two_phase: mutex::<TwoPhaseLock>();
    uniprocessor: mutex::<UniprocessorLock>();
    rwlock_from_semaphores: shared(RwLock::<RwLockFromSemaphores, u64>::new(0));
    rwlock_from_monitor: shared(RwLock::<RwLockFromMonitor, u64>::new(0));
    mesa_monitor: shared(Monitor::new(Discipline::Mesa, 0));
    fifo_monitor: shared(Monitor::new(Discipline::FifoMesa, 0));
    hoare_monitor: shared(Monitor::new(Discipline::Hoare, 0));
}

#[test]
fn a_forgotten_contender_guard_keeps_the_others_out() {
    testkit::watchdog(|| {
        for mut contenders in [Vec::from(peterson(0)), bounded_waiting(2, 0)] {
            std::mem::forget(contenders[0].lock());
            contenders.remove(0);
            assert_eq!(contenders[0].number(), 1);
            assert!(contenders[0].try_lock_for(BRIEF).is_none());
        }
    });
}

#[test]
fn a_lock_that_refuses_a_waiter_with_an_outstanding_setpark_stays_usable() {
    testkit::watchdog(|| {
        for mut handles in [mutex::<QueueLock>(), mutex::<UniprocessorLock>()] {
            let [holder, waiter, ..] = &mut handles[..] else { unreachable!() };
            holder.hold(Block, &mut |_| {
                let _announced = park::setpark();
                assert_panics("already announced", || waiter.hold(Block, &mut |_| ()));
            });
            assert!(waiter.hold(Try, &mut |_| ()));
        }
    });
}

#[test]
fn a_lock_for_no_contenders_is_refused() {
    testkit::watchdog(|| assert_panics("at least one", || bounded_waiting(0, ())));
}
