//! The order in which ready threads are served, and the word in which a worker shows what it runs.

use crate::priority::Priority;
use crate::task::Task;

/// A place in the order of service. The lesser rank goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Highest,
    High,
    Normal,
    /// Of normal priority, but it used up its slice, so threads that waited go ahead of it.
    Spent,
    Low,
    Lowest,
}

impl Rank {
    pub(super) const ALL: [Rank; 6] =
        [Rank::Highest, Rank::High, Rank::Normal, Rank::Spent, Rank::Low, Rank::Lowest];

    #[inline]
    pub(super) fn of(task: &Task) -> Rank {
        if task.has_normal_priority() { Rank::Normal } else { Rank::of_other(task.priority()) }
    }

    #[cold]
    fn of_other(priority: Priority) -> Rank {
        match priority {
            Priority::Highest => Rank::Highest,
            Priority::High => Rank::High,
            Priority::Normal => Rank::Normal,
            Priority::Low => Rank::Low,
            Priority::Lowest => Rank::Lowest,
        }
    }

    /// The last rank of the same priority: whom a thread of this rank gives way to.
    #[inline]
    pub(super) fn last_peer(self) -> Rank {
        if self == Rank::Normal { Rank::Spent } else { self }
    }
}

/// One stretch of one thread on a worker. It changes at every switch, which is how the monitor
/// and thieves tell, without a clock, that a thread has been running for a while.
#[derive(Clone, Copy)]
pub(super) struct Turn(pub(super) u64);

/// A thread that changes its priority is still in the same turn.
impl PartialEq for Turn {
    fn eq(&self, other: &Turn) -> bool {
        self.count() == other.count()
    }
}

const RANK_BITS: u64 = 0b111;
/// In place of a rank: the worker is in its own loop.
const AT_HOME: u64 = 0b111;
/// The thread was passed over for long, so more urgent ones do not cut this turn short.
const PROTECTED: u64 = 0b1000;
const ONE_TURN: u64 = 0b1_0000;

impl Turn {
    pub(super) const FIRST: Turn = Turn(AT_HOME);

    #[inline]
    pub(super) fn followed_by(self, rank: Option<Rank>, protected: bool) -> Turn {
        let rank = rank.map_or(AT_HOME, |rank| rank as u64);
        Turn(((self.count() + 1) * ONE_TURN) | rank | if protected { PROTECTED } else { 0 })
    }

    pub(super) fn with_rank(self, rank: Rank) -> Turn {
        Turn((self.0 & !RANK_BITS) | rank as u64)
    }

    #[inline]
    pub(super) fn count(self) -> u64 {
        self.0 / ONE_TURN
    }

    /// `None` when no green thread runs.
    #[inline]
    pub(super) fn rank(self) -> Option<Rank> {
        Rank::ALL.get((self.0 & RANK_BITS) as usize).copied()
    }

    #[inline]
    pub(super) fn has_normal_priority(self) -> bool {
        self.0 & RANK_BITS == Rank::Normal as u64 || self.0 & RANK_BITS == Rank::Spent as u64
    }

    /// Whether a ready thread of rank `other` should cut this turn short.
    pub(super) fn gives_way_to(self, other: Rank) -> bool {
        self.0 & PROTECTED == 0 && self.rank().is_some_and(|own| other < own)
    }
}
