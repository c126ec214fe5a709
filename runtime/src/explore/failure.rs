//! A schedule that went wrong.

#![forbid(unsafe_code)]

use std::error::Error;
use std::fmt;

/// How a schedule went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    /// A thread panicked, as a failed assertion does.
    Panic,
    /// Threads were left that all wait for ever.
    Deadlock,
    /// The threads were still running after the most steps allowed, or one took too long over a step.
    Livelock,
    /// The closure did not repeat itself under the same choices, so it cannot be explored in order.
    Nondeterminism,
}

/// A schedule under which the closure fails. Its `Display` has the story and the replay string.
#[derive(Clone)]
pub struct Failure {
    pub(super) kind: FailureKind,
    pub(super) message: String,
    pub(super) story: String,
    pub(super) replay: String,
    pub(super) preemptions: usize,
    pub(super) schedules: u64,
}

impl Failure {
    /// How it went wrong.
    #[must_use]
    pub fn kind(&self) -> FailureKind {
        self.kind
    }

    /// The panic's message, or who waits for what.
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Which thread did what at which line, one step to a line of text. It is empty if the
    /// closure is not deterministic, and so did not fail again under the same schedule.
    #[must_use]
    pub fn story(&self) -> &str {
        &self.story
    }

    /// What [`replay`](super::replay) needs to run this very schedule again, in any process. It is
    /// empty where the story is.
    #[must_use]
    pub fn replay_string(&self) -> &str {
        &self.replay
    }

    /// How many preemptions and spurious wake-ups the schedule has, after shrinking.
    #[must_use]
    pub fn preemptions(&self) -> usize {
        self.preemptions
    }

    /// How many different schedules ran, up to and including the first that failed.
    #[must_use]
    pub fn schedules(&self) -> u64 {
        self.schedules
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { message, story, replay, schedules, .. } = self;
        if story.is_empty() {
            return write!(f, "schedule {schedules} failed, and cannot be repeated:\n\n{message}");
        }
        write!(f, "schedule {schedules} failed:\n\n{story}\n{message}\n\n")?;
        write!(f, "to run it again: fescue::explore::replay(\"{replay}\", ...)")
    }
}

/// The same as `Display`, so that `unwrap` tells the story.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error for Failure {}
