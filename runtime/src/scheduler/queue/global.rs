//! The queues that all workers of a runtime serve.
//!
//! Only threads of normal priority are ever in a worker's own queues. All others wait here, so
//! that the most urgent is always found at once.

use std::sync::atomic::Ordering::Relaxed;

use super::locked::LockedQueue;
use crate::scheduler::level::Level;
use crate::sync::PreemptionOff;
use crate::task::{Batch, Runnable};

#[repr(align(128))]
pub(in crate::scheduler) struct GlobalQueue {
    levels: [LockedQueue; Level::ALL.len()],
    /// Threads of normal priority that were spawned from outside and have not begun. They count
    /// as woken.
    pub(in crate::scheduler) spawned: LockedQueue,
}

impl GlobalQueue {
    pub(in crate::scheduler) fn new() -> GlobalQueue {
        GlobalQueue {
            levels: [const { LockedQueue::new() }; Level::ALL.len()],
            spawned: LockedQueue::new(),
        }
    }

    #[inline]
    pub(in crate::scheduler) fn of(&self, level: Level) -> &LockedQueue {
        &self.levels[level as usize]
    }

    #[inline]
    pub(in crate::scheduler) fn waiting(&self, level: Level) -> usize {
        self.of(level).len() + if level == Level::Woken { self.spawned.len() } else { 0 }
    }

    /// Whether any thread waits that goes before those in the workers' own queues.
    #[inline]
    pub(in crate::scheduler) fn has_urgent(&self) -> bool {
        self.waiting(Level::Highest) | self.waiting(Level::High) | self.waiting(Level::Woken) != 0
    }

    pub(in crate::scheduler) fn locked_queues(&self) -> impl Iterator<Item = &LockedQueue> {
        self.levels.iter().chain([&self.spawned])
    }

    pub(in crate::scheduler) fn most_urgent(&self) -> Option<Level> {
        Level::ALL.into_iter().find(|&level| self.waiting(level) > 0)
    }

    pub(in crate::scheduler) fn push(&self, thread: Runnable, level: Level, guard: &PreemptionOff) {
        self.of(level).extend([thread], 0, guard);
    }

    /// Takes over the threads of a worker's own queue. Those that came from here go back to the front,
    /// or workers that keep blocking could pass over one for ever.
    pub(in crate::scheduler) fn push_all(&self, threads: Batch, guard: &PreemptionOff) {
        let mut returned = Batch::new();
        for thread in threads {
            match Level::of(&thread) {
                Level::Normal if thread.green.has_queued_globally.load(Relaxed) => {
                    returned.push(thread)
                }
                level => self.push(thread, level, guard),
            }
        }
        self.of(Level::Normal).prepend(returned, guard);
    }
}
