//! Turns a failing schedule into a plain one that fails in the same way.

use super::execution::{Chooser, End, Execution};
use super::exhaustive::Exhaustive;
use super::explorer::Player;
use super::failure::{Failure, FailureKind};
use super::script::Detour;
use super::strategy::{Move, MoveKind, Strategy};

/// Each failing run leaves its threads behind, so shrinking stops after this many runs.
const SHRINKING_RUNS: usize = 400;

/// How many steps the search for a plainer schedule may take in all: a fraction of a second's worth.
const SEARCH_STEPS: usize = 30_000;

/// `None` if the failure does not come again at all.
pub(super) fn shrink(
    play: Player<'_>,
    failed: &Execution,
    kind: FailureKind,
    most_steps: usize,
) -> Option<Failure> {
    let shrunk = drop_detours(play, failed, kind, most_steps)?;
    let (execution, end) = find_plainer(play, &shrunk.0, kind, most_steps)
        .and_then(|plainer| drop_detours(play, &plainer, kind, most_steps))
        .unwrap_or(shrunk);
    execution.failure(&end)
}

/// Leaves out ever shorter runs of detours, for as long as the failure stays. `None` if it does
/// not come again at all.
fn drop_detours(
    play: Player<'_>,
    failed: &Execution,
    kind: FailureKind,
    most_steps: usize,
) -> Option<(Execution, End)> {
    let attempt = |detours: &[Detour]| -> Option<(Execution, End)> {
        Some(play(Execution::new(Chooser::following(detours), most_steps)))
            .filter(|(_, end)| end.kind() == Some(kind))
    };
    let size = |execution: &Execution| -> (usize, usize) {
        (execution.preemptions, execution.detours.len())
    };
    let mut best = attempt(&failed.detours)?;
    let (mut length, mut start, mut has_shrunk): (usize, usize, bool) =
        (best.0.detours.len(), 0, false);
    for _ in 0..SHRINKING_RUNS {
        let detours = &best.0.detours;
        if start >= detours.len() {
            if detours.is_empty() || (length == 1 && !has_shrunk) {
                break;
            }
            (length, start, has_shrunk) = (length.div_ceil(2), 0, false);
        }
        let fewer = [&detours[..start], &detours[detours.len().min(start + length)..]].concat();
        match attempt(&fewer).filter(|(smaller, _)| size(smaller) < size(&best.0)) {
            Some(smaller) => (best, has_shrunk) = (smaller, true),
            None => start += length,
        }
    }
    Some(best)
}

/// Looks afresh for a schedule with fewer preemptions, or with a preemption in place of a spurious
/// wake-up. Those are allowed, but a story without one says more about the bug.
fn find_plainer(
    play: Player<'_>,
    failed: &Execution,
    kind: FailureKind,
    most_steps: usize,
) -> Option<Execution> {
    let mut steps_left = SEARCH_STEPS;
    for bound in 0..failed.preemptions + usize::from(failed.has_woken_spuriously) {
        let search: Box<dyn Strategy> = Box::new(NeverSpurious(Exhaustive::up_to(bound)));
        let mut execution = Execution::new(Chooser::Strategy(search), most_steps);
        while execution.next_schedule() {
            let end: End;
            (execution, end) = play(execution);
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
        self.0.choose(moves.split(|one| one.kind == MoveKind::SpuriousWakeUp).next()?)
    }
}
