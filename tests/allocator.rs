//! A global allocator that is built on fescue's own mutex, which the runtime must never depend on.

#![allow(clippy::undocumented_unsafe_blocks)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::{sync::Mutex, thread};

struct Locked(Mutex<()>);

#[global_allocator]
static ALLOCATOR: Locked = Locked(Mutex::new(()));

unsafe impl GlobalAlloc for Locked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let _held = self.0.lock();
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let _held = self.0.lock();
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn an_os_thread_that_waits_long_for_the_allocator_gets_it_in_the_end() {
    // The usual watchdog would need the allocator to complain.
    testkit::Child::new("long").with_no_other_thread().passes(|| {
        let (begun, held) = (AtomicBool::new(false), AtomicBool::new(false));
        std::thread::scope(|s| {
            let waiter = s.spawn(|| {
                begun.store(true, SeqCst);
                while !held.load(SeqCst) {
                    std::thread::yield_now();
                }
                black_box(vec![1u8; 10]).len()
            });
            while !begun.load(SeqCst) {
                std::thread::yield_now();
            }
            let guard = ALLOCATOR.0.lock();
            held.store(true, SeqCst);
            // Long enough for the waiter to start looking for a deadlock, which allocates.
            std::thread::sleep(Duration::from_millis(700));
            drop(guard);
            assert_eq!(waiter.join().unwrap(), 10);
        });
    });
}

#[test]
fn green_threads_are_preempted_inside_it() {
    testkit::on_each_runtime(|| {
        thread::scope(|s| {
            let allocate = || (0..2000).map(|_| black_box(vec![1u8; 10]).len()).sum::<usize>();
            let threads: Vec<_> = (0..16).map(|_| s.spawn(allocate)).collect();
            assert!(threads.into_iter().all(|one| one.join().unwrap() == 20_000));
        });
    });
}
