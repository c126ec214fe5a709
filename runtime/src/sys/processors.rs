//! How many processors the process may use.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How many threads can run at once. It allows for the affinity mask and the cgroup's CPU quota.
#[inline]
pub(crate) fn processors() -> usize {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static IS_ASKING: Cell<bool> = const { Cell::new(false) });
    // Finding out allocates, and an allocator that uses our locks would ask again. It is told one.
    if COUNT.load(Ordering::Relaxed) == 0 && !IS_ASKING.replace(true) {
        COUNT.store(std::thread::available_parallelism().map_or(1, usize::from), Ordering::Relaxed);
    }
    COUNT.load(Ordering::Relaxed).max(1)
}
