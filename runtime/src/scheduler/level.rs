//! The levels at which ready threads wait: one for each priority, and three for the normal one.

use crate::task::{Priority, Task};

/// The lesser level is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Highest,
    High,
    /// Of normal priority, and woken by a timer, a descriptor or a thread outside its workers.
    Woken,
    Normal,
    /// Of normal priority, but it used up its slice, so threads that waited go ahead of it.
    Expired,
    Low,
    Lowest,
}

impl Level {
    pub(super) const ALL: [Level; 7] = [
        Level::Highest,
        Level::High,
        Level::Woken,
        Level::Normal,
        Level::Expired,
        Level::Low,
        Level::Lowest,
    ];

    #[inline]
    pub(super) fn of(task: &Task) -> Level {
        if task.has_normal_priority() { Level::Normal } else { Level::of_other(task.priority()) }
    }

    #[cold]
    fn of_other(priority: Priority) -> Level {
        match priority {
            Priority::Highest => Level::Highest,
            Priority::High => Level::High,
            Priority::Normal => Level::Normal,
            Priority::Low => Level::Low,
            Priority::Lowest => Level::Lowest,
        }
    }

    /// The last level of the same priority, which is as far as a thread of this level yields.
    #[inline]
    pub(super) fn last_peer(self) -> Level {
        if matches!(self, Level::Woken | Level::Normal) { Level::Expired } else { self }
    }
}
