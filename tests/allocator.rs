//! A global allocator that is built on fescue's own mutex, which the runtime must never depend on.

#![allow(clippy::undocumented_unsafe_blocks)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::{sync::Mutex, thread};

struct Locked(Mutex<()>);

#[global_allocator]
static ALLOCATOR: Locked = Locked(Mutex::new(()));

thread_local!(static IS_WAITING: Cell<bool> = const { Cell::new(false) });

/// A wait may allocate as it begins. What it allocates later than this is for a deadlock scan.
const BEFORE_ANY_SCAN: Duration = Duration::from_millis(100);

static HELD_SINCE: OnceLock<Instant> = OnceLock::new();
static HAS_SCANNED: AtomicBool = AtomicBool::new(false);

unsafe impl GlobalAlloc for Locked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let is_nested = IS_WAITING.replace(true);
        if is_nested && HELD_SINCE.get().is_some_and(|since| since.elapsed() > BEFORE_ANY_SCAN) {
            HAS_SCANNED.store(true, SeqCst);
        }
        let _held = self.0.lock();
        IS_WAITING.set(is_nested);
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
            HELD_SINCE.set(Instant::now()).unwrap();
            held.store(true, SeqCst);
            // After a while the waiter scans for deadlocks, which allocates.
            while !HAS_SCANNED.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(10));
            }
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
