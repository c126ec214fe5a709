//! Runs the schedules of one exploration, until one fails.
//!
//! The strategy's schedules follow the eager rule for spinning. That hides the schedules in which a loop
//! ends by itself, so wherever it has cut one short, patient schedules follow.

#![forbid(unsafe_code)]

use std::collections::HashSet;

use super::execution::{Chooser, End, Execution, RunSchedule};
use super::failure::{Failure, FailureKind};
use super::observations::Observations;
use super::report::Report;
use super::schedule::Deviation;
use super::shrink::shrink;
use super::spin_detector::{Operation, PATIENCE, SpinRule};
use super::strategy::{Coverage, Exhaustive, Random, Strategy};

/// For trying whether the loops that were cut end by themselves. An endless one takes `PATIENCE` steps.
const PROBE_STEPS: usize = 6 * PATIENCE as usize;
/// The least for searching again, if one does.
const PATIENT_STEPS: usize = 400_000;
/// In place of an orderly search that a foreign lock has upset.
const SAMPLED_SCHEDULES: u64 = 2_000;

const CANNOT_BE_REPEATED: &str = "The closure did something else when it was run again. Usually a run leaves \
    state in a static, such as a lock that a failed thread still holds; make that inside the closure. Randomness, \
    other threads and the locks of other crates can do the same.";

pub(super) struct Search<'a> {
    run_schedule: RunSchedule<'a>,
    max_steps: usize,
    identities: HashSet<u64>,
    steps: usize,
    /// The deviations and the identity of the first schedule, if that passed.
    first: Option<(Vec<Deviation>, u64)>,
    /// For each operation at which a loop was cut, the first schedule in which it was.
    cuts: Vec<(Operation, Vec<Deviation>)>,
    observed: Observations,
    has_diverged: bool,
}

impl Search<'_> {
    pub(super) fn run(
        run_schedule: RunSchedule<'_>,
        strategy: Box<dyn Strategy>,
        max_steps: usize,
    ) -> Result<Report, Failure> {
        let mut search = Search {
            run_schedule,
            max_steps,
            identities: HashSet::new(),
            steps: 0,
            first: None,
            cuts: Vec::new(),
            observed: Observations::default(),
            has_diverged: false,
        };
        let mut coverage = search.follow(strategy, SpinRule::Eager, usize::MAX)?;
        if search.has_diverged {
            search.follow(
                Box::new(Random::new(1, SAMPLED_SCHEDULES)),
                SpinRule::Eager,
                usize::MAX,
            )?;
        }
        search.probe_loops()?;
        if search.observed.has_finite_loop {
            coverage = search.again_with_patience(coverage)?;
        }
        Ok(Report {
            schedules: search.identities.len() as u64,
            coverage,
            has_cut_loops: !search.cuts.is_empty(),
            has_foreign_wait: search.observed.has_foreign_wait,
            has_diverged: search.has_diverged,
            have_threads_never_met: search.observed.has_spawned
                && !search.observed.have_threads_met,
        })
    }

    fn max_steps(&self, rule: SpinRule) -> usize {
        self.max_steps.saturating_add(if rule == SpinRule::Patient { PROBE_STEPS } else { 0 })
    }

    /// Runs the schedules of `strategy`, unless `until` steps have been taken in all.
    fn follow(
        &mut self,
        strategy: Box<dyn Strategy>,
        rule: SpinRule,
        until: usize,
    ) -> Result<Coverage, Failure> {
        let mut execution = Execution::new(Chooser::Strategy(strategy), rule, self.max_steps(rule));
        while execution.next_schedule() {
            if self.steps >= until {
                return Ok(Coverage::Sample);
            }
            let end;
            (execution, end) = (self.run_schedule)(execution);
            if !self.judge(&execution, &end)? {
                return Ok(Coverage::Sample);
            }
        }
        Ok(execution.coverage())
    }

    /// False if the schedule neither passed nor shows a fault of the program's.
    fn judge(&mut self, execution: &Execution, end: &End) -> Result<bool, Failure> {
        let (seen, observed) = (&execution.observations, &mut self.observed);
        observed.has_finite_loop |= seen.has_finite_loop;
        observed.has_foreign_wait |= seen.has_foreign_wait;
        observed.has_spawned |= seen.has_spawned;
        observed.have_threads_met |= seen.have_threads_met;
        self.steps += execution.steps() + 1;
        match end.kind() {
            None => {}
            // parking_lot's locks, for one, draw a random time at which to be fair.
            Some(FailureKind::Nondeterminism) if observed.has_foreign_wait => {
                self.has_diverged = true;
                return Ok(false);
            }
            Some(FailureKind::Livelock) if execution.rule == SpinRule::Patient => return Ok(false),
            Some(kind) => return Err(self.failure(execution, end, kind)),
        }
        self.identities.insert(execution.identity());
        self.first.get_or_insert_with(|| (execution.deviations.clone(), execution.identity()));
        for &cut in &seen.cuts {
            if self.cuts.iter().all(|(known, _)| *known != cut) {
                self.cuts.push((cut, execution.deviations.clone()));
            }
        }
        Ok(true)
    }

    fn replay(&self, deviations: &[Deviation], rule: SpinRule) -> (Execution, End) {
        (self.run_schedule)(Execution::new(
            Chooser::replaying(deviations),
            rule,
            self.max_steps(rule),
        ))
    }

    fn failure(&self, execution: &Execution, end: &End, kind: FailureKind) -> Failure {
        // If not, the failure comes from what earlier runs have left, and a new process would not have it.
        let first_still_passes = |_: &Failure| {
            self.first.as_ref().is_none_or(|(deviations, identity)| {
                let (again, end) = self.replay(deviations, SpinRule::Eager);
                end.kind().is_none()
                    && (self.observed.has_foreign_wait || again.identity() == *identity)
            })
        };
        let is_repeatable = kind != FailureKind::Nondeterminism;
        let shrunk = is_repeatable
            .then(|| shrink(self.run_schedule, execution, kind, self.max_steps(execution.rule)));
        let failure = shrunk.flatten().filter(first_still_passes).unwrap_or_else(|| {
            let failure = execution.failure(end).expect("it failed");
            let message = if is_repeatable {
                format!("{}\n\n{CANNOT_BE_REPEATED}", failure.message)
            } else {
                failure.message
            };
            Failure { message, story: String::new(), replay: String::new(), ..failure }
        });
        Failure { schedules: self.identities.len() as u64 + 1, ..failure }
    }

    /// Runs the schedule without preemptions, and one for each loop that was cut, with patience.
    fn probe_loops(&mut self) -> Result<(), Failure> {
        let mut probes: Vec<Vec<Deviation>> =
            self.cuts.iter().map(|(_, schedule)| schedule.clone()).collect();
        if probes.first().is_some_and(|first| !first.is_empty()) {
            probes.insert(0, Vec::new());
        }
        probes.dedup();
        let until = self.steps + PROBE_STEPS;
        for deviations in probes {
            if self.steps >= until {
                break;
            }
            let (execution, end) = self.replay(&deviations, SpinRule::Patient);
            self.judge(&execution, &end)?;
        }
        Ok(())
    }

    /// Returns how much of what the eager search has covered the patient one has too.
    fn again_with_patience(&mut self, eager: Coverage) -> Result<Coverage, Failure> {
        let (until, mut covered) =
            (self.steps + PATIENT_STEPS.max(3 * self.steps), Coverage::Sample);
        let bounds: Vec<usize> = match eager {
            Coverage::All => vec![0, 1, 2, usize::MAX],
            Coverage::UpToPreemptions(most) => (0..most.min(2)).chain([most]).collect(),
            Coverage::Sample => vec![0, 1],
        };
        for bound in bounds {
            match self.follow(Box::new(Exhaustive::up_to(bound)), SpinRule::Patient, until)? {
                Coverage::Sample => break,
                Coverage::All if eager != Coverage::Sample => return Ok(Coverage::All),
                reached => covered = reached,
            }
        }
        Ok(if eager == Coverage::Sample { eager } else { covered })
    }
}
