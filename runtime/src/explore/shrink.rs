//! Turns a failing schedule into a simpler one that fails in the same way.

#![forbid(unsafe_code)]

use super::execution::{Chooser, End, Execution, RunSchedule};
use super::failure::{Failure, FailureKind};
use super::schedule::Deviation;
use super::strategy::{Exhaustive, Move, MoveKind, Strategy};

/// Each failing run leaves its threads behind, so shrinking stops after this many runs.
const SHRINKING_RUNS: usize = 400;

/// How many steps the search for a simpler schedule may take in all: a fraction of a second's
/// worth.
const SEARCH_STEPS: usize = 30_000;

/// `None` unless the schedule that it gives has run twice in just the same way.
pub(super) fn shrink(
    run_schedule: RunSchedule<'_>,
    failed: &Execution,
    kind: FailureKind,
    max_steps: usize,
) -> Option<Failure> {
    let shrunk = drop_deviations(run_schedule, failed, kind, max_steps)?;
    let (execution, end) = find_simpler(run_schedule, &shrunk.0, kind, max_steps)
        .and_then(|simpler| drop_deviations(run_schedule, &simpler, kind, max_steps))
        .unwrap_or(shrunk);
    repeats(run_schedule, &execution, kind, max_steps).then(|| execution.failure(&end))?
}

/// Whether the schedule of `earlier` runs as it did, and ends in the same way.
fn repeats(
    run_schedule: RunSchedule<'_>,
    earlier: &Execution,
    kind: FailureKind,
    max_steps: usize,
) -> bool {
    let (again, end) = run_schedule(Execution::new(
        Chooser::replaying(&earlier.deviations),
        earlier.rule,
        max_steps,
    ));
    (again.identity(), end.kind()) == (earlier.identity(), Some(kind))
}

/// Leaves out ever shorter ranges of deviations, for as long as the failure stays. `None` if it
/// does not come again in the same way.
fn drop_deviations(
    run_schedule: RunSchedule<'_>,
    failed: &Execution,
    kind: FailureKind,
    max_steps: usize,
) -> Option<(Execution, End)> {
    let attempt = |deviations: &[Deviation]| {
        Some(run_schedule(Execution::new(Chooser::replaying(deviations), failed.rule, max_steps)))
            .filter(|(_, end)| end.kind() == Some(kind))
    };
    let size = |execution: &Execution| (execution.preemptions, execution.deviations.len());
    let mut best =
        attempt(&failed.deviations).filter(|(again, _)| again.identity() == failed.identity())?;
    let (mut length, mut start, mut has_shrunk) = (best.0.deviations.len(), 0, false);
    for _ in 0..SHRINKING_RUNS {
        let deviations = &best.0.deviations;
        if start >= deviations.len() {
            if deviations.is_empty() || (length == 1 && !has_shrunk) {
                break;
            }
            (length, start, has_shrunk) = (length.div_ceil(2), 0, false);
        }
        let fewer =
            [&deviations[..start], &deviations[deviations.len().min(start + length)..]].concat();
        match attempt(&fewer).filter(|(smaller, _)| size(smaller) < size(&best.0)) {
            Some(smaller) => (best, has_shrunk) = (smaller, true),
            None => start += length,
        }
    }
    Some(best)
}

/// Looks afresh for a schedule with fewer preemptions, or with a preemption in place of a spurious
/// wake-up. Those are allowed, but a trace without one says more about the bug.
fn find_simpler(
    run_schedule: RunSchedule<'_>,
    failed: &Execution,
    kind: FailureKind,
    max_steps: usize,
) -> Option<Execution> {
    let mut steps_left = SEARCH_STEPS;
    for bound in 0..failed.preemptions + usize::from(failed.has_woken_spuriously) {
        let search = Box::new(NeverSpurious(Exhaustive::up_to(bound)));
        let mut execution = Execution::new(Chooser::Strategy(search), failed.rule, max_steps);
        while execution.next_schedule() {
            let end;
            (execution, end) = run_schedule(execution);
            match end.kind() {
                None => steps_left = steps_left.checked_sub(execution.steps() + 1)?,
                other => return (other == Some(kind)).then_some(execution),
            }
        }
    }
    None
}

struct NeverSpurious(Exhaustive);

impl Strategy for NeverSpurious {
    fn next_schedule(&mut self) -> bool {
        self.0.next_schedule()
    }

    fn choose(&mut self, moves: &[Move]) -> Option<usize> {
        self.0.choose(moves.split(|candidate| candidate.kind == MoveKind::SpuriousWakeUp).next()?)
    }
}
