//! Runs the schedules that a strategy asks for, until one fails.

#![forbid(unsafe_code)]

use std::fmt;
use std::sync::Arc;

use super::execution::{Chooser, Execution};
use super::failure::Failure;
use super::runtimes::with_runner;
use super::schedule::{ReplayError, Schedule};
use super::shrink::shrink;
use super::strategy::{Coverage, DefaultStrategy, Strategy};

/// Enough for a test that waits out an hour in a loop, and few enough to find a livelock at once.
const DEFAULT_MAX_STEPS: usize = 20_000;

/// An exploration that found no failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    schedules: u64,
    coverage: Coverage,
}

impl Report {
    /// How many schedules ran.
    #[must_use]
    pub fn schedules(&self) -> u64 {
        self.schedules
    }

    /// Whether that was all of them.
    #[must_use]
    pub fn coverage(&self) -> Coverage {
        self.coverage
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} schedule{} passed",
            self.schedules,
            if self.schedules == 1 { "" } else { "s" }
        )?;
        match self.coverage {
            Coverage::All => write!(f, ", and there are no others"),
            Coverage::UpToPreemptions(1) => write!(f, ", among them all with at most 1 preemption"),
            Coverage::UpToPreemptions(n) => {
                write!(f, ", among them all with at most {n} preemptions")
            }
            Coverage::Sample => write!(f, ", which is a sample"),
        }
    }
}

/// Runs `program` under many schedules, with the default [`Explorer`].
///
/// # Panics
/// With the story and the replay string, if a schedule fails. Also where threads are not green.
///
/// # Examples
/// ```
/// use fescue::{explore, sync::Mutex, thread};
/// # if std::env::var("FESCUE_BACKEND").is_ok_and(|name| name == "os") { return }
/// # assert!(fescue::backend().unwrap().is_green());
///
/// let report = explore::check(|| {
///     let counter = Mutex::new(0);
///     thread::scope(|s| {
///         s.spawn(|| *counter.lock().unwrap() += 1);
///         *counter.lock().unwrap() += 1;
///     });
///     assert_eq!(*counter.lock().unwrap(), 2);
/// });
/// assert_eq!(report.coverage(), explore::Coverage::All);
/// ```
#[track_caller]
pub fn check(program: impl Fn() + Send + Sync + 'static) -> Report {
    match Explorer::new().run(program) {
        Ok(report) => report,
        Err(failure) => panic!("{failure}"),
    }
}

/// Runs `program` once, under the schedule that `replay_string` came from, and returns its failure.
///
/// # Errors
/// If the string is damaged, or the program does not fail in just the same way again.
///
/// # Panics
/// Where threads are not green.
#[track_caller]
pub fn replay(
    replay_string: &str,
    program: impl Fn() + Send + Sync + 'static,
) -> Result<Failure, ReplayError> {
    let schedule = Schedule::parse(replay_string)?;
    with_runner(Arc::new(program), |run_schedule| {
        let (execution, end) =
            run_schedule(Execution::new(Chooser::replaying(&schedule.deviations), schedule.steps));
        execution
            .failure(&end)
            .filter(|failure| execution.schedule(failure.kind) == schedule)
            .ok_or(ReplayError::Diverged)
    })
}

/// The settings of an exploration.
///
/// By default it tries every schedule, raising a bound on preemptions from zero. If there are more
/// than 4,000 it goes on with 1,000 each by [`Pct`](super::Pct) and [`Random`](super::Random).
#[must_use = "an explorer does nothing until it runs"]
pub struct Explorer {
    strategy: Box<dyn Strategy>,
    max_steps: usize,
}

impl Default for Explorer {
    fn default() -> Explorer {
        Explorer { strategy: Box::new(DefaultStrategy::new()), max_steps: DEFAULT_MAX_STEPS }
    }
}

impl fmt::Debug for Explorer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Explorer").field("max_steps", &self.max_steps).finish_non_exhaustive()
    }
}

impl Explorer {
    /// The default settings.
    pub fn new() -> Explorer {
        Explorer::default()
    }

    /// Chooses how schedules are picked.
    pub fn strategy(self, strategy: impl Strategy) -> Explorer {
        Explorer { strategy: Box::new(strategy), ..self }
    }

    /// After how many steps a schedule counts as a livelock. The default is 20,000.
    pub fn max_steps(self, steps: usize) -> Explorer {
        Explorer { max_steps: steps, ..self }
    }

    /// Runs `program` until the strategy is done or a schedule fails.
    ///
    /// # Errors
    /// The failure, shrunk to few preemptions.
    ///
    /// # Panics
    /// Where threads are not green.
    #[track_caller]
    pub fn run(self, program: impl Fn() + Send + Sync + 'static) -> Result<Report, Failure> {
        let Explorer { strategy, max_steps } = self;
        with_runner(Arc::new(program), move |run_schedule| {
            let mut schedules = 0;
            let mut execution = Execution::new(Chooser::Strategy(strategy), max_steps);
            while execution.next_schedule() {
                schedules += 1;
                let end;
                (execution, end) = run_schedule(execution);
                if let Some(kind) = end.kind() {
                    let failure = shrink(run_schedule, &execution, kind, max_steps)
                        .or_else(|| execution.failure(&end));
                    return Err(Failure { schedules, ..failure.expect("it failed") });
                }
            }
            Ok(Report { schedules, coverage: execution.coverage() })
        })
    }
}
