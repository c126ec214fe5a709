//! Strategies, which choose the schedules that an exploration tries.

#![forbid(unsafe_code)]

mod default;
mod exhaustive;
mod sampling;

pub(super) use default::DefaultStrategy;
pub use exhaustive::Exhaustive;
pub use sampling::{Pct, Random};

/// What kind of step a [`Move`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoveKind {
    /// The running thread goes on.
    Continue,
    /// Another thread runs, since the running one waits, spins or has ended.
    Switch,
    /// Another thread runs, although the running one could go on.
    Preempt,
    /// A waiting thread wakes for no reason.
    SpuriousWakeUp,
    /// The running thread takes one of several equal courses, as `select!` does.
    Alternative,
}

/// One thing that could happen next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move {
    /// Who would run. Threads are numbered as they are spawned, and the closure's own is 0.
    pub thread: usize,
    /// How that would come about.
    pub kind: MoveKind,
}

impl Move {
    /// Whether the move counts against a bound on preemptions.
    #[must_use]
    pub fn is_forced(self) -> bool {
        matches!(self.kind, MoveKind::Preempt | MoveKind::SpuriousWakeUp)
    }
}

/// How much of all that could happen an exploration has tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coverage {
    /// Every order of the visible operations, in which a thread that spins gives way.
    All,
    /// Every schedule with at most this many preemptions, and perhaps others.
    UpToPreemptions(usize),
    /// Some schedules.
    Sample,
}

/// Decides which schedules are tried. [`Random`], [`Pct`] and [`Exhaustive`] come with fescue.
///
/// ```
/// use fescue::explore::{Explorer, Move, Strategy};
/// # if std::env::var("FESCUE_BACKEND").is_ok_and(|name| name == "os") { return }
/// # assert!(fescue::backend().unwrap().is_green());
///
/// /// One schedule, which switches whenever it can.
/// struct Restless(bool);
///
/// impl Strategy for Restless {
///     fn next_schedule(&mut self) -> bool {
///         std::mem::take(&mut self.0)
///     }
///
///     fn choose(&mut self, moves: &[Move]) -> Option<usize> {
///         Some(moves.len() - 1)
///     }
/// }
///
/// let program = || fescue::thread::spawn(|| ()).join().unwrap();
/// assert_eq!(Explorer::new().strategy(Restless(true)).run(program).unwrap().schedules(), 1);
/// ```
pub trait Strategy: Send + 'static {
    /// Prepares for another schedule, or returns false to end the exploration.
    fn next_schedule(&mut self) -> bool;

    /// The index of the move to make, out of two or more. The first is never a forced one.
    ///
    /// `None` says that the program has not repeated what it did before under the same choices.
    /// A panic leaves the program's threads waiting for ever, and goes on in the exploration's caller.
    fn choose(&mut self, moves: &[Move]) -> Option<usize>;

    /// What has been covered, once `next_schedule` has returned false.
    fn coverage(&self) -> Coverage {
        Coverage::Sample
    }
}
