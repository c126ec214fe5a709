//! Thread ids.

use std::num::NonZeroU64;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Tells one thread from every other that the process has had.
///
/// It is not comparable with std's `ThreadId`, of which a green thread has its own too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ThreadId(NonZeroU64);

impl ThreadId {
    pub(crate) fn number(self) -> u64 {
        self.0.get()
    }
}

/// An id that is drawn when somebody first asks, so that `spawn` shares no counter between workers.
pub(super) struct LazyId(AtomicU64);

impl LazyId {
    pub(super) const fn new(id: Option<ThreadId>) -> LazyId {
        LazyId(AtomicU64::new(match id {
            Some(id) => id.0.get(),
            None => 0,
        }))
    }

    pub(super) fn get(&self) -> ThreadId {
        static LAST: AtomicU64 = AtomicU64::new(0);
        if self.0.load(Relaxed) == 0 {
            // Whoever loses this race uses the winner's id.
            let _ = self.0.compare_exchange(0, LAST.fetch_add(1, Relaxed) + 1, Relaxed, Relaxed);
        }
        ThreadId(NonZeroU64::new(self.0.load(Relaxed)).expect("ids begin at one"))
    }
}
