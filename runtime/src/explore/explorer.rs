//! Runs the schedules that a strategy asks for, and shrinks the first that fails.

use std::fmt;
use std::sync::Arc;

use super::execution::{Chooser, End, Execution};
use super::failure::{Failure, FailureKind};
use super::portfolio::Portfolio;
use super::script::{Detour, ReplayError, Script};
use super::strategy::{Coverage, Strategy};

/// Enough for a test that waits out an hour in a loop, and few enough to find a livelock at once.
const MOST_STEPS: usize = 20_000;

/// Each failing run leaves its threads behind, so shrinking stops after this many runs.
const SHRINKING_RUNS: usize = 400;

/// Runs the program once, as the execution directs.
type Player<'a> = &'a dyn Fn(Execution) -> (Execution, End);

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
        write!(f, "{} schedules passed", self.schedules)?;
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
    on_stage(Arc::new(program), |play: Player<'_>| {
        let (execution, end): (Execution, End) =
            play(Execution::new(Chooser::following(&script.detours), script.steps));
        execution
            .failure(&end)
            .filter(|failure: &Failure| execution.script(failure.kind) == script)
            .ok_or(ReplayError::Diverged)
    })
}

/// The settings of an exploration.
///
/// By default it tries every schedule, raising a bound on preemptions from zero. If there are more
/// than 8,000 it goes on with 1,000 each by [`Pct`](super::Pct) and [`Random`](super::Random).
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
        let Explorer { mut strategy, most_steps }: Explorer = self;
        on_stage(Arc::new(program), move |play: Player<'_>| {
            let mut schedules: u64 = 0;
            while strategy.next_schedule() {
                schedules += 1;
                let (execution, end): (Execution, End) =
                    play(Execution::new(Chooser::Strategy(strategy), most_steps));
                if let Some(kind) = end.kind() {
                    let failure: Option<Failure> = shrink(play, &execution, kind, most_steps)
                        .or_else(|| execution.failure(&end));
                    return Err(Failure { schedules, ..failure.expect("it failed") });
                }
                let Chooser::Strategy(same) = execution.chooser else {
                    unreachable!("it was given one")
                };
                strategy = same;
            }
            Ok(Report { schedules, coverage: strategy.coverage() })
        })
    }
}

/// Leaves out ever shorter runs of detours, for as long as the failure stays. `None` if it does
/// not come again at all.
fn shrink(
    play: Player<'_>,
    failed: &Execution,
    kind: FailureKind,
    most_steps: usize,
) -> Option<Failure> {
    let attempt = |detours: &[Detour]| -> Option<(Execution, End)> {
        Some(play(Execution::new(Chooser::following(detours), most_steps)))
            .filter(|(_, end): &(Execution, End)| end.kind() == Some(kind))
    };
    let size = |execution: &Execution| -> (usize, usize) {
        (execution.preemptions, execution.detours.len())
    };
    let mut best: (Execution, End) = attempt(&failed.detours)?;
    let (mut length, mut start, mut has_shrunk): (usize, usize, bool) =
        (best.0.detours.len(), 0, false);
    for _ in 0..SHRINKING_RUNS {
        let detours: &[Detour] = &best.0.detours;
        if start >= detours.len() {
            if detours.is_empty() || (length == 1 && !has_shrunk) {
                break;
            }
            (length, start, has_shrunk) = (length.div_ceil(2), 0, false);
        }
        let fewer: Vec<Detour> =
            [&detours[..start], &detours[detours.len().min(start + length)..]].concat();
        match attempt(&fewer)
            .filter(|(smaller, _): &(Execution, End)| size(smaller) < size(&best.0))
        {
            Some(smaller) => (best, has_shrunk) = (smaller, true),
            None => start += length,
        }
    }
    best.0.failure(&best.1)
}

/// Calls `explore` on a thread of a runtime that no other exploration is using.
#[track_caller]
#[cfg_attr(not(green), allow(unused_variables))]
fn on_stage<R: Send>(
    program: Arc<dyn Fn() + Send + Sync>,
    explore: impl FnOnce(Player<'_>) -> R + Send,
) -> R {
    let backend: &crate::Backend =
        crate::backend().unwrap_or_else(|error: std::io::Error| panic!("{error}"));
    assert!(!crate::director::is_directed(), "an exploration cannot be started inside another");
    #[cfg(green)]
    if backend.is_green() {
        use std::sync::{Mutex, PoisonError};

        use super::seat::Stage;
        use crate::Runtime;
        /// They are kept, since the threads of failed schedules stay in them.
        static UNUSED: Mutex<Vec<Runtime>> = Mutex::new(Vec::new());
        let unused = || UNUSED.lock().unwrap_or_else(PoisonError::into_inner);
        let kept: Option<Runtime> = unused().pop();
        let runtime: std::io::Result<Runtime> =
            kept.map_or_else(|| Runtime::builder().workers(1).preemption(false).build(), Ok);
        let runtime: Runtime = runtime.unwrap_or_else(|error: std::io::Error| panic!("{error}"));
        let stage: Arc<Stage> = Stage::new(program);
        let run = std::panic::AssertUnwindSafe(|| {
            runtime.run(|| explore(&|execution: Execution| stage.play(execution)))
        });
        let result: std::thread::Result<R> = std::panic::catch_unwind(run);
        unused().push(runtime);
        return result.unwrap_or_else(|payload: Box<dyn std::any::Any + Send>| {
            std::panic::resume_unwind(payload)
        });
    }
    panic!("exploration needs green threads, but this process runs on {backend}")
}
