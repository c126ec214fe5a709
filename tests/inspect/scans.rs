//! Tells when the runtime has scanned for deadlocks, so that a test can show that it found none.
//!
//! A scan that finds nothing says nothing. But it allocates, and nothing else does in a process
//! whose threads only wait, lock and yield.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Longer than a scan takes, and shorter than the interval between two.
pub const PAUSE: Duration = Duration::from_millis(150);

struct Counting(AtomicUsize);

#[global_allocator]
static ALLOCATOR: Counting = Counting(AtomicUsize::new(0));

unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(1, Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

/// Calls `pause` until a scan has run during two of the calls. It must wait about [`PAUSE`], and
/// allocate nothing after its first call, in which the process's threads start.
pub fn during_two_scans(mut pause: impl FnMut()) {
    pause();
    for _ in 0..2 {
        let before = ALLOCATOR.0.load(Relaxed);
        while ALLOCATOR.0.load(Relaxed) == before {
            pause();
        }
    }
}

/// Sleeps through two scans.
pub fn sleep_through_scans() {
    during_two_scans(|| fescue::thread::sleep(PAUSE));
}
