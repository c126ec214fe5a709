//! Runs the schedules that a strategy asks for, until one fails.

use std::fmt;
use std::sync::Arc;

use super::execution::{Chooser, End, Execution};
use super::failure::Failure;
use super::portfolio::Portfolio;
use super::script::{ReplayError, Script};
use super::shrink::shrink;
use super::strategy::{Coverage, Strategy};

/// Enough for a test that waits out an hour in a loop, and few enough to find a livelock at once.
const MOST_STEPS: usize = 20_000;

/// Runs the program once, as the execution directs.
pub(super) type Player<'a> = &'a dyn Fn(Execution) -> (Execution, End);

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
/// # if !fescue::backend().unwrap().is_green() { return }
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
    let script: Script = Script::parse(replay_string)?;
    on_stage(Arc::new(program), |play| {
        let (execution, end) =
            play(Execution::new(Chooser::following(&script.detours), script.steps));
        execution
            .failure(&end)
            .filter(|failure| execution.script(failure.kind) == script)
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
    most_steps: usize,
}

impl Default for Explorer {
    fn default() -> Explorer {
        Explorer { strategy: Box::new(Portfolio::new()), most_steps: MOST_STEPS }
    }
}

impl fmt::Debug for Explorer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Explorer").field("max_steps", &self.most_steps).finish_non_exhaustive()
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
        Explorer { most_steps: steps, ..self }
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
        let Explorer { strategy, most_steps } = self;
        on_stage(Arc::new(program), move |play| {
            let mut schedules: u64 = 0;
            let mut execution = Execution::new(Chooser::Strategy(strategy), most_steps);
            while execution.next_schedule() {
                schedules += 1;
                let end: End;
                (execution, end) = play(execution);
                if let Some(kind) = end.kind() {
                    let failure = shrink(play, &execution, kind, most_steps)
                        .or_else(|| execution.failure(&end));
                    return Err(Failure { schedules, ..failure.expect("it failed") });
                }
            }
            Ok(Report { schedules, coverage: execution.coverage() })
        })
    }
}

/// Calls `explore` on a thread of a runtime that no other exploration is using.
#[track_caller]
#[cfg_attr(not(green), allow(unused_variables))]
fn on_stage<R: Send>(
    program: Arc<dyn Fn() + Send + Sync>,
    explore: impl FnOnce(Player<'_>) -> R + Send,
) -> R {
    let backend = crate::backend().unwrap_or_else(|error| panic!("{error}"));
    assert!(!crate::task::step::is_exploring(), "an exploration cannot be started inside another");
    #[cfg(green)]
    if backend.is_green() {
        use std::sync::{Mutex, PoisonError};

        use super::seat::Stage;
        use crate::Runtime;
        /// They are kept, since the threads of failed schedules stay in them.
        static UNUSED: Mutex<Vec<Runtime>> = Mutex::new(Vec::new());
        let unused = || UNUSED.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = unused().pop();
        let runtime =
            kept.map_or_else(|| Runtime::builder().workers(1).preemption(false).build(), Ok);
        let runtime = runtime.unwrap_or_else(|error| panic!("{error}"));
        let stage = Stage::new(program);
        let run = std::panic::AssertUnwindSafe(|| {
            runtime.run(|| explore(&|execution: Execution| stage.play(execution)))
        });
        let result = std::panic::catch_unwind(run);
        unused().push(runtime);
        return result.unwrap_or_else(|payload| std::panic::resume_unwind(payload));
    }
    panic!("exploration needs green threads, but this process runs on {backend}")
}
