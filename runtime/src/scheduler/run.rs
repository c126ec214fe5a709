//! The word in which a worker shows what it runs.

#![forbid(unsafe_code)]

use super::level::Level;

/// One thread's uninterrupted time on a worker. It changes at every switch, which is how the
/// monitor and thieves tell, without a clock, that a thread has been running for a while.
#[derive(Clone, Copy)]
pub(super) struct Run(pub(super) u64);

/// A thread that changes its priority is still in the same run.
impl PartialEq for Run {
    fn eq(&self, other: &Run) -> bool {
        self.number() == other.number()
    }
}

const LEVEL_BITS: u64 = 0b111;
/// In place of a level: the worker is in its own loop.
const NO_THREAD: u64 = 0b111;
/// The thread was passed over for long, so more urgent ones do not cut this run short.
const BOOSTED: u64 = 0b1000;
const ONE_RUN: u64 = 0b1_0000;

impl Run {
    pub(super) const FIRST: Run = Run(NO_THREAD);

    #[inline]
    pub(super) fn followed_by(self, level: Option<Level>, is_boosted: bool) -> Run {
        let level = level.map_or(NO_THREAD, |level| level as u64);
        Run(((self.number() + 1) * ONE_RUN) | level | if is_boosted { BOOSTED } else { 0 })
    }

    pub(super) fn with_level(self, level: Level) -> Run {
        Run((self.0 & !LEVEL_BITS) | level as u64)
    }

    #[inline]
    pub(super) fn number(self) -> u64 {
        self.0 / ONE_RUN
    }

    /// `None` when no green thread runs.
    #[inline]
    pub(super) fn level(self) -> Option<Level> {
        Level::ALL.get((self.0 & LEVEL_BITS) as usize).copied()
    }

    #[inline]
    pub(super) fn has_normal_priority(self) -> bool {
        (Level::Woken as u64..=Level::Expired as u64).contains(&(self.0 & LEVEL_BITS))
    }

    pub(super) fn is_boosted(self) -> bool {
        self.0 & BOOSTED != 0
    }

    /// Whether a ready thread of level `other` should cut this run short at once. One that is woken
    /// leaves a quantum to any thread of its priority that has not expired.
    pub(super) fn is_outranked_by(self, other: Level) -> bool {
        let other = if other == Level::Woken { Level::Normal } else { other };
        !self.is_boosted() && self.level().is_some_and(|own| other < own)
    }
}
