//! The state of one schedule, and the decision of who runs next. It knows nothing of real threads.
//!
//! Replay strings count on the order of the moves, on what counts as a decision, and on how time
//! passes: changing any of these needs a new version of the string.

#![forbid(unsafe_code)]

use std::any::Any;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::failure::{Failure, FailureKind};
use super::observations::Observations;
use super::polled_event::PolledEvent;
use super::schedule::{Deviation, Schedule, hash};
use super::spin_detector::{Operation, Repetition, SpinDetector, SpinRule};
use super::strategy::{Coverage, Move, MoveKind, Strategy};
use super::trace::{Action, Step, Trace};
use super::trace_formatter::TraceFormatter;
use crate::sys::{NEVER, Nanos};
use crate::task::step::{Outcome, StepKind};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

/// The virtual time that a step takes.
pub(super) const STEP_TIME: Nanos = 1_000;

/// While threads only spin, a step takes twice as long after this many spins. They may be waiting
/// for the clock, or for a thread that sleeps.
const SPINS_PER_DOUBLING: u32 = 16;
const MAX_DOUBLINGS: u32 = 36;

/// Runs the program once, with the execution deciding each step, and hands the execution back.
pub(super) type RunSchedule<'a> = &'a dyn Fn(Execution) -> (Execution, End);

/// Where the decisions come from.
pub(super) enum Chooser {
    Strategy(Box<dyn Strategy>),
    /// A recorded schedule's deviations, sorted by key. One that is not possible is skipped.
    Replay(Vec<Deviation>),
}

impl Chooser {
    pub(super) fn replaying(deviations: &[Deviation]) -> Chooser {
        let mut sorted = deviations.to_vec();
        sorted.sort_by_key(Deviation::key);
        Chooser::Replay(sorted)
    }
}

pub(super) struct Wait {
    pub(super) event: PolledEvent,
    /// In virtual time since the schedule began.
    pub(super) deadline: Nanos,
    pub(super) reason: Option<WaitSnapshot>,
}

impl Wait {
    pub(super) fn is_over(&self) -> bool {
        self.event.is_over()
    }

    /// The address of the futex, if it is not fescue's.
    pub(super) fn foreign_word(&self) -> Option<usize> {
        let (class, word) = self.reason?.innermost;
        (class == WaitClass::Foreign).then_some(word)
    }
}

enum Status {
    Ready,
    Waiting(Wait),
    Ended,
}

struct ThreadRecord {
    status: Status,
    /// It has yet to come to a scheduling point.
    is_new: bool,
    decisions: usize,
    last_ran: usize,
    repetition: Repetition,
    /// The first loop that it has been let go on with since another thread ran.
    tolerated: Option<Operation>,
    spin_detector: SpinDetector,
}

impl ThreadRecord {
    fn is_spinning(&self) -> bool {
        matches!(self.repetition, Repetition::Spinning(_))
    }

    fn may_wake_spuriously(&self) -> bool {
        let Status::Waiting(wait) = &self.status else { return false };
        wait.reason.is_some_and(|reason| reason.innermost.0 == WaitClass::Spurious)
            && wait.deadline == NEVER
            && !wait.is_over()
    }
}

/// How long every thread waits, unless one outside the exploration steps in.
#[derive(Clone, Copy)]
pub(super) enum Stall {
    UntilDeadline,
    ForEver,
}

/// Why a schedule is over.
pub(super) enum End {
    Passed,
    Panic(usize, String),
    Deadlock,
    Livelock,
    Nondeterminism,
    /// With the payload, which must not unwind the thread that happened to ask.
    StrategyPanic(Box<dyn Any + Send>),
}

pub(super) struct Execution {
    chooser: Chooser,
    pub(super) rule: SpinRule,
    pub(super) observations: Observations,
    pub(super) clock: Nanos,
    threads: Vec<ThreadRecord>,
    unused_detectors: Vec<SpinDetector>,
    max_steps: usize,
    /// The thread that took each step.
    stepped: Vec<usize>,
    /// The course that was taken at each choice within a thread.
    alternatives: Vec<u32>,
    /// How often anything has changed that a thread could be looking at.
    version: u64,
    /// Steps of spinning threads since a thread last began to wait, or ended.
    spins: u32,
    pub(super) has_woken_spuriously: bool,
    moves: Vec<Move>,
    pub(super) deviations: Vec<Deviation>,
    pub(super) preemptions: usize,
    /// Kept only in a replay. A search saves the cost, since it replays any failure that it finds.
    trace: Option<Trace>,
}

impl Execution {
    pub(super) fn new(chooser: Chooser, rule: SpinRule, max_steps: usize) -> Execution {
        Execution {
            trace: matches!(chooser, Chooser::Replay(_)).then(Trace::default),
            chooser,
            rule,
            observations: Observations::default(),
            clock: 0,
            threads: Vec::new(),
            unused_detectors: Vec::new(),
            max_steps,
            stepped: Vec::new(),
            alternatives: Vec::new(),
            version: 0,
            spins: 0,
            has_woken_spuriously: false,
            moves: Vec::new(),
            deviations: Vec::new(),
            preemptions: 0,
        }
    }

    /// Resets for the strategy's next schedule, if it has one. The buffers are kept.
    pub(super) fn next_schedule(&mut self) -> bool {
        (self.clock, self.version, self.spins, self.preemptions) = (0, 0, 0, 0);
        self.has_woken_spuriously = false;
        self.unused_detectors
            .extend(self.threads.drain(..).map(|record| record.spin_detector.cleared()));
        self.stepped.clear();
        self.alternatives.clear();
        self.observations.begin_schedule();
        self.deviations.clear();
        let Chooser::Strategy(strategy) = &mut self.chooser else { return false };
        strategy.next_schedule()
    }

    pub(super) fn coverage(&self) -> Coverage {
        match &self.chooser {
            Chooser::Strategy(strategy) => strategy.coverage(),
            Chooser::Replay(_) => Coverage::Sample,
        }
    }

    pub(super) fn steps(&self) -> usize {
        self.stepped.len()
    }

    pub(super) fn with_trace(&mut self, write: impl FnOnce(&mut Trace)) {
        if let Some(trace) = &mut self.trace {
            write(trace);
        }
    }

    pub(super) fn add_thread(&mut self) -> usize {
        self.threads.push(ThreadRecord {
            status: Status::Ready,
            is_new: true,
            decisions: 0,
            last_ran: 0,
            repetition: Repetition::None,
            tolerated: None,
            spin_detector: self.unused_detectors.pop().unwrap_or_default(),
        });
        self.observations.has_spawned |= self.threads.len() > 1;
        self.threads.len() - 1
    }

    /// Returns whether a decision is due. A thread's first step needs none: nobody could tell a
    /// switch just before it from a later start.
    ///
    /// An `is_inner` step is part of a larger operation, and is left out of the trace.
    pub(super) fn arrive_at(
        &mut self,
        thread: usize,
        kind: &StepKind,
        object: usize,
        site: Option<Site>,
        is_inner: bool,
    ) -> bool {
        let record = &mut self.threads[thread];
        record.repetition =
            record.spin_detector.visit((site, kind.verb), object, self.version, self.rule);
        if record.is_spinning() {
            self.spins += 1;
            self.observations.has_finite_loop |=
                record.tolerated.take().is_some_and(|first| record.spin_detector.has_left(first));
        }
        self.observations.note_step(thread, kind, object);
        self.version += u64::from(kind.changes);
        let is_first = std::mem::take(&mut record.is_new);
        self.with_trace(|trace| {
            if !is_inner {
                trace.set_next_step(thread, Step { kind: *kind, object, site });
            }
            if is_first {
                trace.begin_step(thread);
            }
        });
        !is_first
    }

    pub(super) fn note_outcome(&mut self, outcome: Outcome, is_inner: bool) {
        self.version += u64::from(match outcome {
            Outcome::Values(before, after) => before != after,
            Outcome::Succeeded(has_succeeded) => has_succeeded,
        });
        if !is_inner {
            self.with_trace(|trace| trace.set_outcome(outcome));
        }
    }

    pub(super) fn begin_wait(&mut self, thread: usize, wait: Wait) {
        self.with_trace(|trace| trace.begin_wait(thread, wait.reason));
        let record = &mut self.threads[thread];
        self.observations.has_finite_loop |= record.tolerated.take().is_some();
        self.observations.has_foreign_wait |= wait.foreign_word().is_some();
        (record.status, record.is_new, self.spins) = (Status::Waiting(wait), false, 0);
    }

    pub(super) fn end_thread(&mut self, thread: usize) {
        self.with_trace(|trace| trace.add(thread, Action::Ends, None));
        self.observations.has_finite_loop |= self.threads[thread].tolerated.take().is_some();
        (self.threads[thread].status, self.spins) = (Status::Ended, 0);
        self.version += 1;
    }

    pub(super) fn waits(&self) -> impl Iterator<Item = (usize, &Wait)> {
        self.threads.iter().enumerate().filter_map(|(thread, record)| match &record.status {
            Status::Waiting(wait) => Some((thread, wait)),
            _ => None,
        })
    }

    /// `None` if some thread can run.
    pub(super) fn stall(&self) -> Option<Stall> {
        let is_stalled = |record: &ThreadRecord| match &record.status {
            Status::Ready => false,
            Status::Waiting(wait) => wait.deadline > self.clock && !wait.is_over(),
            Status::Ended => true,
        };
        let has_deadline = || self.waits().any(|(_, wait)| wait.deadline != NEVER);
        self.threads
            .iter()
            .all(is_stalled)
            .then(|| if has_deadline() { Stall::UntilDeadline } else { Stall::ForEver })
    }

    /// Fills `moves` with what may follow a step of `current`: the default move first, and spurious
    /// wake-ups last. It is left empty if nobody can run.
    fn list_moves(&mut self, current: usize) {
        let Execution { threads, moves, clock, has_woken_spuriously, observations, .. } = self;
        let can_run = |record: &ThreadRecord| match &record.status {
            Status::Ready => true,
            Status::Waiting(wait) => wait.deadline <= *clock || wait.is_over(),
            Status::Ended => false,
        };
        // A spinning thread runs again only once all others have.
        let is_eligible = |record: &ThreadRecord| {
            let goes_first =
                |other: &ThreadRecord| other.last_ran < record.last_ran && can_run(other);
            can_run(record) && !(record.is_spinning() && threads.iter().any(goes_first))
        };
        moves.clear();
        let mut kind = MoveKind::Switch;
        if is_eligible(&threads[current]) {
            moves.push(Move { thread: current, kind: MoveKind::Continue });
            kind = MoveKind::Preempt;
        } else if let Repetition::Spinning(operation) = threads[current].repetition
            && can_run(&threads[current])
            && !observations.cuts.contains(&operation)
        {
            observations.cuts.push(operation);
        }
        let mut has_waiters = false;
        for (thread, record) in threads.iter().enumerate() {
            has_waiters |= record.may_wake_spuriously();
            if thread != current && is_eligible(record) {
                moves.push(Move { thread, kind });
            }
        }
        if let Repetition::Tolerated(operation) = threads[current].repetition
            && moves.len() > 1
        {
            threads[current].tolerated.get_or_insert(operation);
        }
        if has_waiters && !moves.is_empty() && !*has_woken_spuriously {
            let waiters = (0..threads.len()).filter(|&i| threads[i].may_wake_spuriously());
            moves.extend(waiters.map(|thread| Move { thread, kind: MoveKind::SpuriousWakeUp }));
        }
    }

    /// The index of the move that is made. `target` names a move in a recorded deviation.
    fn pick(
        &mut self,
        thread: usize,
        target: impl Fn(usize, &Move) -> usize,
    ) -> Result<usize, End> {
        self.threads[thread].decisions += 1;
        let (decision, moves) = (self.threads[thread].decisions, &self.moves);
        let index = match &mut self.chooser {
            _ if moves.len() == 1 => 0,
            Chooser::Strategy(strategy) => {
                let chosen = catch_unwind(AssertUnwindSafe(|| strategy.choose(moves)));
                chosen
                    .map_err(End::StrategyPanic)?
                    .filter(|&i| i < moves.len())
                    .ok_or(End::Nondeterminism)?
            }
            Chooser::Replay(deviations) => deviations
                .binary_search_by_key(&(thread, decision), Deviation::key)
                .ok()
                .and_then(|found| {
                    (0..moves.len()).find(|&i| target(i, &moves[i]) == deviations[found].target)
                })
                .unwrap_or(0),
        };
        if index != 0 {
            self.deviations.push(Deviation {
                thread,
                decision,
                target: target(index, &moves[index]),
            });
        }
        Ok(index)
    }

    pub(super) fn choose(&mut self, thread: usize, alternatives: u32) -> Result<u32, End> {
        self.moves.clear();
        self.moves
            .resize(alternatives.max(1) as usize, Move { thread, kind: MoveKind::Alternative });
        self.pick(thread, |index, _| index)
            .map(|index| index as u32)
            .inspect(|&one| self.alternatives.push(one))
    }

    /// Decides who runs after `current`, which has just arrived at a step, begun a wait, or ended.
    pub(super) fn decide(&mut self, current: usize) -> Result<usize, End> {
        // Or timeouts would expire that no eager schedule comes near.
        if self.threads[current].tolerated.is_none() {
            let step_time = STEP_TIME << (self.spins / SPINS_PER_DOUBLING).min(MAX_DOUBLINGS);
            self.clock = self.clock.saturating_add(step_time).min(NEVER - 1);
        }
        self.list_moves(current);
        if self.moves.is_empty() {
            self.clock = match self.waits().map(|(_, wait)| wait.deadline).min() {
                None => return Err(End::Passed),
                Some(NEVER) => return Err(End::Deadlock),
                Some(deadline) => deadline,
            };
            self.list_moves(current);
        }
        if self.stepped.len() >= self.max_steps {
            return Err(End::Livelock);
        }
        let index = self.pick(current, |_, candidate| candidate.thread)?;
        let chosen = self.moves[index];
        self.preemptions += usize::from(chosen.is_forced());
        if chosen.kind == MoveKind::Preempt {
            self.with_trace(|trace| trace.add(current, Action::IsPreempted, None));
        }
        self.threads[current].tolerated.take_if(|_| chosen.thread != current);
        self.run(chosen);
        Ok(chosen.thread)
    }

    fn run(&mut self, Move { thread, kind }: Move) {
        self.stepped.push(thread);
        let record = &mut self.threads[thread];
        (record.last_ran, record.repetition) = (self.stepped.len(), Repetition::None);
        self.has_woken_spuriously |= kind == MoveKind::SpuriousWakeUp;
        if let Some(trace) = &mut self.trace {
            match &record.status {
                Status::Waiting(_) if kind == MoveKind::SpuriousWakeUp => {
                    trace.add(thread, Action::WakesSpuriously, None);
                }
                Status::Waiting(wait) => trace.end_wait(thread, wait.reason, wait.is_over()),
                _ => trace.begin_step(thread),
            }
        }
        record.status = Status::Ready;
    }

    /// The same for two runs just if the same threads took the same steps.
    pub(super) fn identity(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.stepped, &self.alternatives).hash(&mut hasher);
        hasher.finish()
    }

    pub(super) fn schedule(&self, kind: FailureKind) -> Schedule {
        let stepped = self.stepped.iter().flat_map(|&thread| (thread as u32).to_le_bytes());
        let fingerprint = hash(stepped.chain([kind as u8]));
        Schedule {
            rule: self.rule,
            deviations: self.deviations.clone(),
            steps: self.stepped.len(),
            fingerprint,
        }
    }

    /// `None` if the schedule passed.
    pub(super) fn failure(&self, end: &End) -> Option<Failure> {
        let kind = end.kind()?;
        let empty = Trace::default();
        let mut formatter = TraceFormatter::new(self.trace.as_ref().unwrap_or(&empty));
        let text = formatter.format(end);
        let message = match end {
            End::Passed | End::StrategyPanic(_) => return None,
            End::Panic(thread, message) => format!("{} panicked{message}", formatter.name(*thread)),
            End::Deadlock => self.waits().fold(
                "deadlock: nobody is left to wake these threads".into(),
                |text, (thread, wait)| {
                    format!("{text}\n  {}", formatter.blocked(thread, wait.reason))
                },
            ),
            End::Livelock => format!(
                "livelock: the threads still run after {} steps; if they need more, raise Explorer::max_steps",
                self.max_steps
            ),
            End::Nondeterminism => {
                "the closure did something else under the same choices; make its state \
                 afresh in each run, with none in statics, and keep randomness and other threads out of it"
                    .into()
            }
        };
        Some(Failure {
            kind,
            message,
            story: text,
            replay: self.schedule(kind).to_string(),
            preemptions: self.preemptions,
            schedules: 1,
        })
    }
}

impl End {
    pub(super) fn kind(&self) -> Option<FailureKind> {
        match self {
            End::Passed | End::StrategyPanic(_) => None,
            End::Panic(..) => Some(FailureKind::Panic),
            End::Deadlock => Some(FailureKind::Deadlock),
            End::Livelock => Some(FailureKind::Livelock),
            End::Nondeterminism => Some(FailureKind::Nondeterminism),
        }
    }
}
