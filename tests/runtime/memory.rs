//! The memory of threads that have ended comes back. That takes a while, so only the watchdog bounds it.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread;
use testkit::{Child, green_only, isolated, on_workers, status_kib};

fn memory_kib() -> u64 {
    status_kib("VmRSS") + status_kib("VmPTE")
}

/// Has `count` threads alive at once after `each`, and waits until two thirds of their memory are back.
fn burst(count: usize, each: fn()) {
    let (before, peak, all_here) = (memory_kib(), AtomicU64::new(0), Barrier::new(count));
    thread::scope(|s| {
        for _ in 0..count {
            s.spawn(|| {
                each();
                if all_here.wait().is_leader() {
                    peak.store(memory_kib(), SeqCst);
                }
            });
        }
    });
    let taken = peak.into_inner() - before;
    assert!(taken > 30 << 10, "the threads took only {taken} KiB");
    while memory_kib() > before + taken / 3 {
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn go_deep() {
    black_box(&mut [1u8; 1 << 19]);
}

/// Leaves blocks of many sizes in the thread's `malloc` cache.
fn allocate() {
    black_box(Vec::from_iter((0..100).map(|index| vec![1u8; 16 + index % 25 * 32])));
}

#[test]
fn the_deep_pages_of_free_stacks_are_given_back() {
    if green_only() {
        isolated(|| burst(100, go_deep));
    }
}

#[test]
fn so_they_are_by_workers_that_are_never_idle() {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    let others: [fn(); 2] = [std::hint::spin_loop, || thread::sleep(Duration::from_millis(1))];
    for (case, other) in others.into_iter().enumerate().filter(|_| green_only()) {
        Child::new(case).passes(|| {
            on_workers(1, || {
                thread::spawn(move || {
                    while !IS_DONE.load(SeqCst) {
                        other()
                    }
                });
                burst(100, go_deep);
                IS_DONE.store(true, SeqCst);
            });
        });
    }
}

#[test]
fn the_stacks_blocks_and_caches_of_a_burst_go_and_another_burst_works() {
    if green_only() {
        isolated(|| {
            for _ in 0..2 {
                burst(3000, allocate);
                // It goes through glibc's list of threads.
                assert_eq!(unsafe { libc::setgid(libc::getgid()) }, 0);
                assert!(fescue::inspect::dump().threads().len() < 100);
            }
        });
    }
}
