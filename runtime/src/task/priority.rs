//! How urgent a thread is.

use std::sync::atomic::{AtomicU8, Ordering};

/// How urgently a thread should run, and be woken by a lock.
///
/// A thread that becomes ready preempts a less urgent one. Less urgent threads still get a slice
/// about every 50 ms, so none starves for ever. For an OS thread the priority orders only the
/// waiters of a lock; the kernel does not hear of it.
///
/// ```
/// use fescue::thread::{self, Builder, Priority};
///
/// let urgent = Builder::new().priority(Priority::High).spawn(|| thread::current().priority())?;
/// assert_eq!(urgent.join().unwrap(), Priority::High);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// Runs when nothing else wants to.
    Lowest,
    /// Gives way to ordinary threads.
    Low,
    /// What every thread has unless it is given another.
    #[default]
    Normal,
    /// Goes ahead of ordinary threads.
    High,
    /// Goes ahead of everything else.
    Highest,
}

pub(crate) struct AtomicPriority(AtomicU8);

impl AtomicPriority {
    pub(crate) const fn new(priority: Priority) -> AtomicPriority {
        AtomicPriority(AtomicU8::new(priority as u8))
    }

    #[inline]
    pub(crate) fn get(&self) -> Priority {
        match self.level() {
            0 => Priority::Lowest,
            1 => Priority::Low,
            2 => Priority::Normal,
            3 => Priority::High,
            _ => Priority::Highest,
        }
    }

    #[inline]
    pub(crate) fn level(&self) -> u8 {
        self.0.load(Ordering::Relaxed)
    }

    /// Returns whether that was a change.
    pub(crate) fn set(&self, priority: Priority) -> bool {
        self.0.swap(priority as u8, Ordering::SeqCst) != priority as u8
    }
}
