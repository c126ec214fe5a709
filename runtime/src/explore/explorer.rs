//! The ways to start an exploration.

#![forbid(unsafe_code)]

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::execution::{Chooser, Execution, RunSchedule};
use super::failure::Failure;
use super::report::Report;
use super::runtimes::with_runner;
use super::schedule::{ReplayError, Schedule};
use super::search::Search;
use super::strategy::{DefaultStrategy, Strategy};

/// Enough for a test that waits out an hour in a loop, and few enough to find a livelock at once.
const DEFAULT_MAX_STEPS: usize = 20_000;

const DEFAULT_MAX_STEP_TIME: Duration = Duration::from_secs(4);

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
    let run = move |run_schedule: RunSchedule<'_>| {
        let (execution, end) = run_schedule(Execution::new(
            Chooser::replaying(&schedule.deviations),
            schedule.rule,
            schedule.steps,
        ));
        execution
            .failure(&end)
            .filter(|failure| execution.schedule(failure.kind) == schedule)
            .ok_or(ReplayError::Diverged)
    };
    // The exploration may have allowed longer steps than the default.
    with_runner(Arc::new(program), 10 * DEFAULT_MAX_STEP_TIME, run)
        .unwrap_or(Err(ReplayError::Diverged))
}

/// The settings of an exploration.
///
/// By default it tries every schedule, raising a bound on preemptions from zero. If there are more
/// than 4,000 it goes on with 1,000 each by [`Pct`](super::Pct) and [`Random`](super::Random).
#[must_use = "an explorer does nothing until it runs"]
pub struct Explorer {
    strategy: Box<dyn Strategy>,
    max_steps: usize,
    max_step_time: Duration,
}

impl Default for Explorer {
    fn default() -> Explorer {
        Explorer {
            strategy: Box::new(DefaultStrategy::new()),
            max_steps: DEFAULT_MAX_STEPS,
            max_step_time: DEFAULT_MAX_STEP_TIME,
        }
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

    /// How long a thread may compute between two visible operations, before that counts as a livelock. It
    /// may be blocked in the kernel for eight times as long. The default is 4 seconds.
    ///
    /// ```
    /// # if !fescue::backend().unwrap().is_green() { return }
    /// let explorer = fescue::explore::Explorer::new().max_step_time(std::time::Duration::MAX);
    /// assert!(explorer.run(|| ()).is_ok());
    /// ```
    pub fn max_step_time(self, time: Duration) -> Explorer {
        Explorer { max_step_time: time, ..self }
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
        let Explorer { strategy, max_steps, max_step_time } = self;
        with_runner(Arc::new(program), max_step_time, move |run_schedule| {
            Search::run(run_schedule, strategy, max_steps)
        })?
    }
}
