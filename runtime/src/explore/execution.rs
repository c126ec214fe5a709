//! The state of one schedule, and the decision of who runs next. It knows nothing of real threads.
//!
//! Replay strings count on the order of the moves, on what counts as a decision, and on how time
//! passes: changing any of these needs a new version of the string.

use super::failure::{Failure, FailureKind};
use super::fairness::Rut;
use super::narrator::Narrator;
use super::script::{Detour, Script, hash};
use super::story::{Deed, Step, Story};
use super::strategy::{Coverage, Move, MoveKind, Strategy};
use crate::sys::{NEVER, Nanos};
use crate::task::Event;
use crate::task::step::{Outcome, StepKind};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

/// The virtual time that a step takes.
pub(super) const STEP_TIME: Nanos = 1_000;

/// While threads only go round in circles, a step takes twice as long after every so many rounds.
/// They may be waiting for the clock, or for a thread that sleeps.
const ROUNDS_PER_DOUBLING: u32 = 16;
const MOST_DOUBLINGS: u32 = 36;

pub(super) enum Chooser {
    Strategy(Box<dyn Strategy>),
    /// Sorted. A detour that is not possible is left out.
    Script(Vec<Detour>),
}

impl Chooser {
    pub(super) fn following(detours: &[Detour]) -> Chooser {
        let mut sorted = detours.to_vec();
        sorted.sort_by_key(Detour::place);
        Chooser::Script(sorted)
    }
}

/// The parker of a waiting thread, which the other threads of the schedule poll.
pub(super) struct Polled(*const Event);

// SAFETY: a parker is an atomic.
unsafe impl Send for Polled {}

impl Polled {
    /// # Safety
    /// `event` must live until its thread is chosen to run, or for ever if it never is.
    pub(super) unsafe fn new(event: &Event) -> Polled {
        Polled(event)
    }
}

pub(super) struct Wait {
    pub(super) event: Polled,
    /// In virtual time since the schedule began.
    pub(super) deadline: Nanos,
    pub(super) reading: Option<WaitSnapshot>,
}

impl Wait {
    fn is_over(&self) -> bool {
        // SAFETY: a wait is dropped when its thread is chosen to run.
        unsafe { (*self.event.0).is_notified() }
    }
}

enum Status {
    Ready,
    Waiting(Wait),
    Ended,
}

struct Actor {
    status: Status,
    /// It has yet to come to a scheduling point.
    is_new: bool,
    decisions: usize,
    last_ran: usize,
    is_circling: bool,
    rut: Rut,
}

impl Actor {
    fn may_wake_spuriously(&self) -> bool {
        let Status::Waiting(wait) = &self.status else { return false };
        wait.reading.is_some_and(|reading| reading.innermost.0 == WaitClass::Spurious)
            && wait.deadline == NEVER
            && !wait.is_over()
    }
}

/// Why a schedule is over.
pub(super) enum End {
    Passed,
    Panic(usize, String),
    Deadlock,
    Livelock,
    Nondeterminism,
}

pub(super) struct Execution {
    chooser: Chooser,
    pub(super) clock: Nanos,
    actors: Vec<Actor>,
    spare_ruts: Vec<Rut>,
    most_steps: usize,
    /// Who took each step.
    runners: Vec<usize>,
    /// How often anything has changed that a thread could be looking at.
    version: u64,
    rounds: u32,
    pub(super) has_woken_spuriously: bool,
    moves: Vec<Move>,
    pub(super) detours: Vec<Detour>,
    pub(super) preemptions: usize,
    /// Only a scripted run is ever told, so the others save themselves the trouble.
    story: Option<Story>,
}

impl Execution {
    pub(super) fn new(chooser: Chooser, most_steps: usize) -> Execution {
        Execution {
            story: matches!(chooser, Chooser::Script(_)).then(Story::default),
            chooser,
            clock: 0,
            actors: Vec::new(),
            spare_ruts: Vec::new(),
            most_steps,
            runners: Vec::new(),
            version: 0,
            rounds: 0,
            has_woken_spuriously: false,
            moves: Vec::new(),
            detours: Vec::new(),
            preemptions: 0,
        }
    }

    /// Clears the stage for the strategy's next schedule, if it has one. The buffers are kept.
    pub(super) fn next_schedule(&mut self) -> bool {
        (self.clock, self.version, self.rounds, self.preemptions) = (0, 0, 0, 0);
        self.has_woken_spuriously = false;
        self.spare_ruts.extend(self.actors.drain(..).map(|actor| actor.rut.cleared()));
        self.runners.clear();
        self.detours.clear();
        let Chooser::Strategy(strategy) = &mut self.chooser else { return false };
        strategy.next_schedule()
    }

    pub(super) fn coverage(&self) -> Coverage {
        match &self.chooser {
            Chooser::Strategy(strategy) => strategy.coverage(),
            Chooser::Script(_) => Coverage::Sample,
        }
    }

    pub(super) fn steps(&self) -> usize {
        self.runners.len()
    }

    pub(super) fn tell(&mut self, write: impl FnOnce(&mut Story)) {
        if let Some(story) = &mut self.story {
            write(story);
        }
    }

    pub(super) fn add_thread(&mut self) -> usize {
        self.actors.push(Actor {
            status: Status::Ready,
            is_new: true,
            decisions: 0,
            last_ran: 0,
            is_circling: false,
            rut: self.spare_ruts.pop().unwrap_or_default(),
        });
        self.actors.len() - 1
    }

    /// Returns whether a decision is due. A thread's first step needs none: nobody could tell a
    /// switch just before it from a later start.
    pub(super) fn arrive_at(
        &mut self,
        thread: usize,
        action: &StepKind,
        object: usize,
        site: Option<Site>,
        is_inner: bool,
    ) -> bool {
        let actor = &mut self.actors[thread];
        actor.is_circling = actor.rut.visit((site, action.verb), object, self.version);
        self.rounds += u32::from(actor.is_circling);
        self.version += u64::from(action.changes);
        let is_first = std::mem::take(&mut actor.is_new);
        self.tell(|story| {
            if !is_inner {
                story.expect(thread, Step { action: *action, object, site });
            }
            if is_first {
                story.goes_on(thread);
            }
        });
        !is_first
    }

    pub(super) fn note_outcome(&mut self, outcome: Outcome, is_inner: bool) {
        self.version += u64::from(match outcome {
            Outcome::Values(found, left) => found != left,
            Outcome::Succeeded(has_succeeded) => has_succeeded,
        });
        if !is_inner {
            self.tell(|story| story.conclude(outcome));
        }
    }

    pub(super) fn begin_wait(&mut self, thread: usize, wait: Wait) {
        self.tell(|story| story.waits(thread, wait.reading));
        let actor = &mut self.actors[thread];
        (actor.status, actor.is_new, self.rounds) = (Status::Waiting(wait), false, 0);
    }

    pub(super) fn end_thread(&mut self, thread: usize) {
        self.tell(|story| story.add(thread, Deed::Ends, None));
        (self.actors[thread].status, self.rounds) = (Status::Ended, 0);
        self.version += 1;
    }

    fn waits(&self) -> impl Iterator<Item = (usize, &Wait)> {
        self.actors.iter().enumerate().filter_map(|(thread, actor)| match &actor.status {
            Status::Waiting(wait) => Some((thread, wait)),
            _ => None,
        })
    }

    /// Fills `moves` with what may follow a step of `current`: the plain move first, and spurious
    /// wake-ups last. It is left empty if nobody can run.
    fn list_moves(&mut self, current: usize) {
        let Execution { actors, moves, clock, has_woken_spuriously, .. } = self;
        let can_run = |actor: &Actor| match &actor.status {
            Status::Ready => true,
            Status::Waiting(wait) => wait.deadline <= *clock || wait.is_over(),
            Status::Ended => false,
        };
        // A thread that goes round in circles runs only once all others have.
        let gets_turn = |actor: &Actor| {
            let is_owed = |other: &Actor| other.last_ran < actor.last_ran && can_run(other);
            can_run(actor) && !(actor.is_circling && actors.iter().any(is_owed))
        };
        moves.clear();
        let mut kind = MoveKind::Switch;
        if gets_turn(&actors[current]) {
            moves.push(Move { thread: current, kind: MoveKind::Continue });
            kind = MoveKind::Preempt;
        }
        let mut has_waiters = false;
        for (thread, actor) in actors.iter().enumerate() {
            has_waiters |= actor.may_wake_spuriously();
            if thread != current && gets_turn(actor) {
                moves.push(Move { thread, kind });
            }
        }
        if has_waiters && !moves.is_empty() && !*has_woken_spuriously {
            let waiters = (0..actors.len()).filter(|&i| actors[i].may_wake_spuriously());
            moves.extend(waiters.map(|thread| Move { thread, kind: MoveKind::SpuriousWakeUp }));
        }
    }

    /// The index of the move that is made. `target` names a move in a detour.
    fn pick(
        &mut self,
        thread: usize,
        target: impl Fn(usize, &Move) -> usize,
    ) -> Result<usize, End> {
        self.actors[thread].decisions += 1;
        let (decision, moves) = (self.actors[thread].decisions, &self.moves);
        let index = match &mut self.chooser {
            _ if moves.len() == 1 => 0,
            Chooser::Strategy(strategy) => {
                strategy.choose(moves).filter(|&i| i < moves.len()).ok_or(End::Nondeterminism)?
            }
            Chooser::Script(detours) => detours
                .binary_search_by_key(&(thread, decision), Detour::place)
                .ok()
                .and_then(|found| {
                    (0..moves.len()).find(|&i| target(i, &moves[i]) == detours[found].target)
                })
                .unwrap_or(0),
        };
        if index != 0 {
            self.detours.push(Detour { thread, decision, target: target(index, &moves[index]) });
        }
        Ok(index)
    }

    pub(super) fn choose(&mut self, thread: usize, alternatives: u32) -> Result<u32, End> {
        self.moves.clear();
        self.moves
            .resize(alternatives.max(1) as usize, Move { thread, kind: MoveKind::Alternative });
        self.pick(thread, |index, _| index).map(|index| index as u32)
    }

    /// Decides who runs after `current`, which has just arrived at a step, begun a wait, or ended.
    pub(super) fn decide(&mut self, current: usize) -> Result<usize, End> {
        self.clock = self
            .clock
            .saturating_add(STEP_TIME << (self.rounds / ROUNDS_PER_DOUBLING).min(MOST_DOUBLINGS))
            .min(NEVER - 1);
        self.list_moves(current);
        if self.moves.is_empty() {
            self.clock = match self.waits().map(|(_, wait)| wait.deadline).min() {
                None => return Err(End::Passed),
                Some(NEVER) => return Err(End::Deadlock),
                Some(deadline) => deadline,
            };
            self.list_moves(current);
        }
        if self.runners.len() >= self.most_steps {
            return Err(End::Livelock);
        }
        let index = self.pick(current, |_, one| one.thread)?;
        let chosen = self.moves[index];
        self.preemptions += usize::from(chosen.is_forced());
        if chosen.kind == MoveKind::Preempt {
            self.tell(|story| story.add(current, Deed::IsPreempted, None));
        }
        self.run(chosen);
        Ok(chosen.thread)
    }

    fn run(&mut self, Move { thread, kind }: Move) {
        self.runners.push(thread);
        let actor = &mut self.actors[thread];
        (actor.last_ran, actor.is_circling) = (self.runners.len(), false);
        self.has_woken_spuriously |= kind == MoveKind::SpuriousWakeUp;
        if let Some(story) = &mut self.story {
            match &actor.status {
                Status::Waiting(_) if kind == MoveKind::SpuriousWakeUp => {
                    story.add(thread, Deed::WakesSpuriously, None);
                }
                Status::Waiting(wait) => story.wakes(thread, wait.reading, wait.is_over()),
                _ => story.goes_on(thread),
            }
        }
        actor.status = Status::Ready;
    }

    pub(super) fn script(&self, kind: FailureKind) -> Script {
        let runners = self.runners.iter().flat_map(|&thread| (thread as u32).to_le_bytes());
        let fingerprint = hash(runners.chain([kind as u8]));
        Script { detours: self.detours.clone(), steps: self.runners.len(), fingerprint }
    }

    /// `None` if the schedule passed.
    pub(super) fn failure(&self, end: &End) -> Option<Failure> {
        let kind = end.kind()?;
        let untold = Story::default();
        let mut narrator = Narrator::new(self.story.as_ref().unwrap_or(&untold));
        let story = narrator.tell(end);
        let message: String = match end {
            End::Passed => return None,
            End::Panic(thread, message) => format!("{} panicked{message}", narrator.name(*thread)),
            End::Deadlock => self.waits().fold(
                "deadlock: nobody is left to wake these threads".into(),
                |text, (thread, wait)| {
                    format!("{text}\n  {}", narrator.stuck(thread, wait.reading))
                },
            ),
            End::Livelock => format!(
                "livelock: the threads still run after {} steps; if they need more, raise Explorer::max_steps",
                self.most_steps
            ),
            End::Nondeterminism => {
                "the closure did something else under the same choices; make its state \
                 afresh in each run, and keep randomness and other threads out of it"
                    .into()
            }
        };
        Some(Failure {
            kind,
            message,
            story,
            replay: self.script(kind).to_string(),
            preemptions: self.preemptions,
            schedules: 1,
        })
    }
}

impl End {
    pub(super) fn kind(&self) -> Option<FailureKind> {
        match self {
            End::Passed => None,
            End::Panic(..) => Some(FailureKind::Panic),
            End::Deadlock => Some(FailureKind::Deadlock),
            End::Livelock => Some(FailureKind::Livelock),
            End::Nondeterminism => Some(FailureKind::Nondeterminism),
        }
    }
}
