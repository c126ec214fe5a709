//! A thread that never yields does not keep the others waiting.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::thread;
use testkit::{green_only, on_runtime, on_workers, runtime, work_unit, work_until};

/// Passes a token round threads that do nothing but `busy_work` until it is their turn. With no
/// spare to step in, only preemption can move it on.
fn token_goes_round(busy_work: impl Fn() + Sync) {
    for workers in [1, 2, 8] {
        let (threads, token) = (workers + 2, &AtomicUsize::new(0));
        let busy_work = &busy_work;
        on_runtime(runtime(workers).max_spares(0), || {
            thread::scope(|s| {
                for index in 0..threads {
                    s.spawn(move || {
                        for round in 0..5 {
                            while token.load(SeqCst) != round * threads + index {
                                busy_work();
                            }
                            token.fetch_add(1, SeqCst);
                        }
                    });
                }
            });
        });
        assert_eq!(token.load(SeqCst), 5 * threads);
    }
}

#[test]
fn a_bare_loop_is_preempted() {
    token_goes_round(|| ());
}

#[test]
fn a_loop_around_memcpy_is_preempted() {
    thread_local!(static BUFFER: std::cell::RefCell<Vec<u8>> = vec![1; 8 << 20].into());
    token_goes_round(|| {
        BUFFER.with_borrow_mut(|buffer| black_box(buffer).copy_within(..4 << 20, 4 << 20))
    });
}

#[test]
fn a_loop_around_the_clock_is_preempted() {
    token_goes_round(|| _ = black_box(Instant::now()));
}

#[test]
fn a_loop_around_the_allocator_is_preempted() {
    token_goes_round(|| drop(black_box(vec![0u8; 5000])));
}

#[test]
fn a_loop_around_the_runtime_is_preempted() {
    token_goes_round(|| _ = fescue::park::wake(std::ptr::null(), 1));
}

#[test]
fn a_loop_around_a_call_that_holds_off_the_signal_is_preempted() {
    token_goes_round(|| unsafe {
        libc::sigtimedwait(&std::mem::zeroed(), std::ptr::null_mut(), &std::mem::zeroed());
    });
}

#[test]
fn a_thread_that_keeps_changing_its_priority_still_uses_up_its_slice() {
    token_goes_round(|| {
        thread::current().set_priority(thread::Priority::High);
        thread::current().set_priority(thread::Priority::Normal);
    });
}

fn spin_for(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {}
}

#[test]
fn the_hint_puts_off_the_end_of_the_slice_until_it_is_lifted() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).max_spares(0), || {
        let ran = AtomicBool::new(false);
        thread::scope(|s| {
            thread::without_preemption(|| {
                s.spawn(|| ran.store(true, SeqCst));
                thread::without_preemption(|| spin_for(Duration::from_millis(20)));
                spin_for(Duration::from_millis(20));
                assert!(!ran.load(SeqCst));
            });
            while !ran.load(SeqCst) {
                std::hint::spin_loop();
            }
        });
    });
}

#[test]
fn a_thread_may_park_under_the_hint() {
    on_workers(1, || {
        assert_eq!(thread::without_preemption(|| thread::spawn(|| 3).join().unwrap()), 3);
    });
}

#[test]
fn with_preemption_off_a_thread_keeps_its_worker() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).preemption(false).max_spares(0), || {
        let other = thread::spawn(|| ());
        spin_for(Duration::from_millis(30));
        assert!(!other.is_finished());
    });
}

#[test]
fn two_threads_that_wake_each_other_do_not_starve_a_third() {
    on_runtime(runtime(1).preemption(false), || {
        let (stop, me) = (&AtomicBool::new(false), thread::current());
        thread::scope(|s| {
            let partner = s.spawn(move || {
                while !stop.load(SeqCst) {
                    me.unpark();
                    thread::park();
                }
                me.unpark();
            });
            thread::park();
            s.spawn(|| stop.store(true, SeqCst));
            let exchanges = work_until(|| {
                stop.load(SeqCst) || {
                    partner.thread().unpark();
                    thread::park();
                    false
                }
            });
            stop.store(true, SeqCst);
            partner.thread().unpark();
            assert!(exchanges.is_some(), "the third thread never ran");
        });
    });
}

#[test]
fn endless_forking_and_joining_does_not_starve_an_older_thread() {
    let by_join: fn() = || thread::spawn(|| ()).join().unwrap();
    let by_scope: fn() = || thread::scope(|s| drop(s.spawn(|| ())));
    for fork_and_join in [by_join, by_scope] {
        on_runtime(runtime(1).preemption(false), || {
            let older = thread::spawn(|| ());
            let forks = work_until(|| {
                fork_and_join();
                older.is_finished()
            });
            assert!(forks.is_some(), "the older thread never ran");
        });
    }
}

#[test]
fn a_thief_gets_to_the_thread_behind_a_stream_of_short_ones() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(2).slice(Duration::from_secs(3600)).max_spares(0), || {
        for _ in 0..20 {
            let woken = thread::spawn(thread::park);
            thread::sleep(Duration::from_millis(1));
            (0..30).for_each(|_| drop(thread::spawn(|| ())));
            woken.thread().unpark();
            let spawn_until_stolen = |_| {
                thread::spawn(|| ());
                (0..4).for_each(|_| work_unit());
                woken.is_finished()
            };
            let was_stolen = thread::without_preemption(|| (0..100_000).any(spawn_until_stolen));
            assert!(was_stolen, "the thief took only the short threads");
        }
    });
}

#[test]
fn threads_that_only_compute_take_turns_under_the_default_slices() {
    let token = &AtomicUsize::new(0);
    on_runtime(fescue::Runtime::builder().workers(1).max_spares(0), || {
        thread::scope(|s| {
            for index in 0..3 {
                s.spawn(move || {
                    for round in 0..5 {
                        while token.load(SeqCst) != round * 3 + index {
                            std::hint::spin_loop();
                        }
                        token.fetch_add(1, SeqCst);
                    }
                });
            }
        });
    });
    assert_eq!(token.load(SeqCst), 15);
}

#[test]
fn a_preempted_thread_gets_its_share_beside_threads_that_only_yield() {
    const ROUNDS: usize = 31;
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).max_spares(0), || {
        let (stop, others_work) = (AtomicBool::new(false), AtomicUsize::new(0));
        let mut percentages = thread::scope(|s| {
            for _ in 0..3 {
                s.spawn(|| {
                    while !stop.load(SeqCst) {
                        work_unit();
                        others_work.fetch_add(1, SeqCst);
                        thread::yield_now();
                    }
                });
            }
            // A round is one slice of this thread's, and all that the others do until its next.
            let percentages = [(); ROUNDS].map(|()| {
                let before = others_work.load(SeqCst);
                let own = work_until(|| others_work.load(SeqCst) != before)?;
                Some(100 * own / (own + others_work.load(SeqCst) - before))
            });
            stop.store(true, SeqCst);
            percentages.map(|share| share.expect("the thread was never preempted"))
        });
        percentages.sort_unstable();
        // About a third is due. Treated as a lower priority, it would get under one percent.
        assert!(percentages[ROUNDS / 2] >= 5, "{percentages:?}");
    });
}

#[test]
fn a_thread_that_slept_goes_ahead_of_those_that_used_up_their_slice() {
    if !green_only() {
        return;
    }
    const HOGS: usize = 40;
    // So long that a pause of a virtual processor, which counts as the sleeper's time, fits in it.
    on_runtime(runtime(1).slice(Duration::from_millis(30)).max_spares(0), || {
        let (stop, runner, turns) =
            (&AtomicBool::new(false), &AtomicUsize::new(HOGS), &AtomicUsize::new(0));
        thread::scope(|s| {
            for hog in 0..HOGS {
                s.spawn(move || {
                    while !stop.load(SeqCst) {
                        turns.fetch_add(usize::from(runner.swap(hog, SeqCst) != hog), SeqCst);
                    }
                });
            }
            while turns.load(SeqCst) < 4 * HOGS {
                thread::sleep(Duration::from_millis(1));
            }
            let before = turns.load(SeqCst);
            (0..10).for_each(|_| thread::sleep(Duration::from_micros(100)));
            let waited_out = turns.load(SeqCst) - before;
            stop.store(true, SeqCst);
            assert!(waited_out < HOGS, "ten sleeps waited out {waited_out} turns");
        });
    });
}

#[test]
fn time_without_a_processor_does_not_use_up_a_slice() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).slice(Duration::from_millis(400)).max_spares(0), || {
        let other = thread::spawn(|| ());
        let nap = libc::timespec { tv_sec: 0, tv_nsec: 450_000_000 };
        // Not through a hook, after which the thread would make way.
        unsafe { libc::syscall(libc::SYS_nanosleep, &raw const nap, 0usize) };
        spin_for(Duration::from_millis(30));
        assert!(!other.is_finished());
    });
}

#[test]
fn an_idle_worker_takes_over_a_thread_that_waits_behind_a_busy_one() {
    on_runtime(runtime(2).preemption(false).max_spares(0), || {
        for _ in 0..50 {
            let other = thread::spawn(|| {
                thread::park();
                unsafe { libc::gettid() }
            });
            thread::sleep(Duration::from_micros(200));
            other.thread().unpark();
            let busy_worker = unsafe { libc::gettid() };
            assert!(work_until(|| other.is_finished()).is_some(), "no worker took it over");
            assert_ne!(other.join().unwrap(), busy_worker);
        }
    });
}

#[test]
fn no_ready_thread_is_lapped_again_and_again_when_the_queues_overflow() {
    if !green_only() {
        return;
    }
    const THREADS: usize = 3000;
    on_runtime(runtime(1).preemption(false).max_spares(0), || {
        let (turns, longest_wait) = (&AtomicUsize::new(0), &AtomicUsize::new(0));
        let all_there = &fescue::sync::Barrier::new(THREADS);
        thread::scope(|s| {
            for _ in 0..THREADS {
                s.spawn(|| {
                    all_there.wait();
                    while let before = turns.fetch_add(1, SeqCst)
                        && before < 60 * THREADS
                    {
                        thread::yield_now();
                        longest_wait.fetch_max(turns.load(SeqCst) - before, SeqCst);
                    }
                });
            }
        });
        assert!(longest_wait.load(SeqCst) < 3 * THREADS, "{longest_wait:?} turns");
    });
}

#[test]
fn preempted_threads_that_need_only_a_moment_more_share_one_slice() {
    if !green_only() {
        return;
    }
    const HOGS: usize = 100;
    on_runtime(runtime(1).slice(Duration::from_millis(2)).max_spares(0), || {
        let others_work = AtomicUsize::new(0);
        let (stop, begun, ended) =
            (&AtomicBool::new(false), &AtomicUsize::new(0), &AtomicUsize::new(0));
        thread::scope(|s| {
            for _ in 0..HOGS {
                s.spawn(|| {
                    begun.fetch_add(1, SeqCst);
                    while !stop.load(SeqCst) {
                        std::hint::spin_loop();
                    }
                    ended.fetch_add(1, SeqCst);
                });
            }
            while begun.load(SeqCst) < HOGS {
                thread::yield_now();
            }
            // So many that some are always ready, and go ahead of the preempted.
            for _ in 0..2 * HOGS {
                s.spawn(|| {
                    stop.store(true, SeqCst);
                    while ended.load(SeqCst) < HOGS {
                        work_unit();
                        others_work.fetch_add(1, SeqCst);
                        thread::yield_now();
                    }
                });
            }
        });
        // With a slice for each, two slices of 200 units would go before every one of them.
        assert!(others_work.load(SeqCst) < HOGS * 400 / 3, "{others_work:?} units went first");
    });
}
