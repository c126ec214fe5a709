//! The state of one schedule, and the decision of who runs next. It knows nothing of real threads.
//!
//! Replay strings count on the order of the moves, on what counts as a decision, and on how time
//! passes: changing any of these needs a new version of the string.

use super::failure::{Failure, FailureKind};
use super::fairness::Rut;
use super::script::{Detour, Script, hash};
use super::story::{Deed, Line, Narrator};
use super::strategy::{Move, MoveKind, Strategy};
use crate::director::{Action, Value};
use crate::label::{Nature, Reading, Site};
use crate::sys::{NEVER, Nanos};

/// The virtual time that a step takes.
pub(super) const STEP_TIME: Nanos = 1_000;

/// While threads only go round in circles, a step takes twice as long after every so many rounds.
/// They may be waiting for the clock, or for a thread that sleeps.
const ROUNDS_PER_DOUBLING: u32 = 16;
const MOST_DOUBLINGS: u32 = 36;

pub(super) enum Chooser {
    Strategy(Box<dyn Strategy>),
    /// A detour that is not possible is left out.
    Script(Vec<Detour>),
}

pub(super) struct Wait {
    pub(super) is_over: Box<dyn Fn() -> bool + Send>,
    /// In virtual time since the schedule began.
    pub(super) deadline: Nanos,
    pub(super) reading: Option<Reading>,
}

enum Status {
    /// With the step that it will take, unless that is inside another and so not worth telling.
    Ready(Option<Line>),
    Waiting(Wait),
    Ended,
}

struct Actor {
    name: Option<String>,
    task: usize,
    status: Status,
    decisions: usize,
    last_ran: usize,
    /// It goes round in circles, so it runs only when all others have since.
    is_circling: bool,
    rut: Rut,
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
    pub(super) chooser: Chooser,
    pub(super) clock: Nanos,
    actors: Vec<Actor>,
    most_steps: usize,
    /// Who took each step.
    runners: Vec<usize>,
    /// How often anything has changed that a thread could be looking at.
    version: u64,
    rounds: u32,
    has_woken_spuriously: bool,
    moves: Vec<Move>,
    pub(super) detours: Vec<Detour>,
    pub(super) preemptions: usize,
    story: Vec<Line>,
}

impl Execution {
    pub(super) fn new(chooser: Chooser, most_steps: usize) -> Execution {
        Execution {
            chooser,
            clock: 0,
            actors: Vec::with_capacity(8),
            most_steps,
            runners: Vec::with_capacity(64),
            version: 0,
            rounds: 0,
            has_woken_spuriously: false,
            moves: Vec::with_capacity(8),
            detours: Vec::new(),
            preemptions: 0,
            story: Vec::new(),
        }
    }

    /// Only a scripted run is ever told, so the others save themselves the trouble.
    fn tell(&mut self, thread: usize, deed: Deed, site: Option<Site>) {
        if matches!(self.chooser, Chooser::Script(_)) {
            self.story.push(Line { thread, deed, site });
        }
    }

    pub(super) fn add_thread(
        &mut self,
        parent: Option<(usize, Option<Site>)>,
        name: Option<&str>,
        task: usize,
    ) -> usize {
        let number: usize = self.actors.len();
        let (name, status): (Option<String>, Status) =
            (name.map(String::from), Status::Ready(None));
        self.actors.push(Actor {
            name,
            task,
            status,
            decisions: 0,
            last_ran: 0,
            is_circling: false,
            rut: Rut::default(),
        });
        if let Some((parent, site)) = parent {
            self.tell(parent, Deed::Spawns(number), site);
        }
        number
    }

    pub(super) fn arrive_at(
        &mut self,
        thread: usize,
        action: &'static Action,
        object: usize,
        site: Option<Site>,
        is_told: bool,
    ) {
        let actor: &mut Actor = &mut self.actors[thread];
        actor.is_circling = actor.rut.visit(site, object, self.version);
        actor.status = Status::Ready(is_told.then_some(Line {
            thread,
            deed: Deed::Does(action, object, None),
            site,
        }));
        self.rounds += u32::from(actor.is_circling);
        self.version += u64::from(action.changes);
    }

    pub(super) fn note_outcome(&mut self, found: Value, left: Value, is_told: bool) {
        self.version += u64::from(found != left);
        if is_told && let Some(Line { deed: Deed::Does(_, _, outcome), .. }) = self.story.last_mut()
        {
            *outcome = Some((found, left));
        }
    }

    pub(super) fn begin_wait(&mut self, thread: usize, wait: Wait) {
        self.tell(thread, Deed::Waits(wait.reading), wait.reading.and_then(|r: Reading| r.site));
        (self.actors[thread].status, self.rounds) = (Status::Waiting(wait), 0);
    }

    pub(super) fn end_thread(&mut self, thread: usize) {
        self.tell(thread, Deed::Ends, None);
        (self.actors[thread].status, self.rounds) = (Status::Ended, 0);
        self.version += 1;
    }

    fn waits(&self) -> impl Iterator<Item = (usize, &Wait)> {
        self.actors.iter().enumerate().filter_map(|(thread, actor): (usize, &Actor)| {
            match &actor.status {
                Status::Waiting(wait) => Some((thread, wait)),
                _ => None,
            }
        })
    }

    /// Fills `moves` with what may follow a step of `current`: the plain move first, and spurious
    /// wake-ups last. It is left empty if nobody can run.
    fn list_moves(&mut self, current: usize) {
        let mut moves: Vec<Move> = std::mem::take(&mut self.moves);
        moves.clear();
        let can_run = |&thread: &usize| match &self.actors[thread].status {
            Status::Ready(_) => true,
            Status::Waiting(wait) => wait.deadline <= self.clock || (wait.is_over)(),
            Status::Ended => false,
        };
        let others = (0..self.actors.len()).filter(|&thread: &usize| thread != current);
        moves.extend(
            [current]
                .into_iter()
                .chain(others)
                .filter(can_run)
                .map(|thread: usize| Move { thread, kind: MoveKind::Switch }),
        );
        if let Some(longest_ago) =
            moves.iter().map(|one: &Move| self.actors[one.thread].last_ran).min()
        {
            moves.retain(|one: &Move| {
                !self.actors[one.thread].is_circling
                    || self.actors[one.thread].last_ran == longest_ago
            });
            if moves[0].thread == current {
                moves.iter_mut().for_each(|one: &mut Move| one.kind = MoveKind::Preempt);
                moves[0].kind = MoveKind::Continue;
            }
            let may_wake = |(_, wait): &(usize, &Wait)| {
                let is_allowed: bool =
                    wait.reading.is_some_and(|r: Reading| r.innermost.0 == Nature::Spurious);
                is_allowed
                    && !self.has_woken_spuriously
                    && wait.deadline == NEVER
                    && !(wait.is_over)()
            };
            moves.extend(self.waits().filter(may_wake).map(|(thread, _): (usize, &Wait)| Move {
                thread,
                kind: MoveKind::SpuriousWakeUp,
            }));
        }
        self.moves = moves;
    }

    /// The index of the move that is made. `target` names a move in a detour.
    fn pick(
        &mut self,
        thread: usize,
        target: impl Fn(usize, &Move) -> usize,
    ) -> Result<usize, End> {
        self.actors[thread].decisions += 1;
        let (decision, moves): (usize, &[Move]) = (self.actors[thread].decisions, &self.moves);
        let index: usize = match &mut self.chooser {
            _ if moves.len() == 1 => 0,
            Chooser::Strategy(strategy) => strategy
                .choose(moves)
                .filter(|&i: &usize| i < moves.len())
                .ok_or(End::Nondeterminism)?,
            Chooser::Script(detours) => detours
                .iter()
                .find(|detour: &&Detour| (detour.thread, detour.decision) == (thread, decision))
                .and_then(|detour: &Detour| {
                    (0..moves.len()).find(|&i: &usize| target(i, &moves[i]) == detour.target)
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
        self.pick(thread, |index: usize, _: &Move| index).map(|index: usize| index as u32)
    }

    /// Decides who runs after `current`, which has just arrived at a step, begun a wait, or ended.
    pub(super) fn decide(&mut self, current: usize) -> Result<usize, End> {
        self.clock = self
            .clock
            .saturating_add(STEP_TIME << (self.rounds / ROUNDS_PER_DOUBLING).min(MOST_DOUBLINGS))
            .min(NEVER - 1);
        self.list_moves(current);
        if self.moves.is_empty() {
            self.clock = match self.waits().map(|(_, wait): (usize, &Wait)| wait.deadline).min() {
                None => return Err(End::Passed),
                Some(NEVER) => return Err(End::Deadlock),
                Some(deadline) => deadline,
            };
            self.list_moves(current);
        }
        if self.runners.len() >= self.most_steps {
            return Err(End::Livelock);
        }
        let index: usize = self.pick(current, |_: usize, one: &Move| one.thread)?;
        let chosen: Move = self.moves[index];
        self.preemptions += usize::from(chosen.is_forced());
        if chosen.kind == MoveKind::Preempt {
            self.tell(current, Deed::IsPreempted, None);
        }
        self.run(chosen);
        Ok(chosen.thread)
    }

    fn run(&mut self, Move { thread, kind }: Move) {
        self.runners.push(thread);
        let actor: &mut Actor = &mut self.actors[thread];
        (actor.last_ran, actor.is_circling) = (self.runners.len(), false);
        match std::mem::replace(&mut actor.status, Status::Ready(None)) {
            Status::Ready(Some(line)) => self.tell(thread, line.deed, line.site),
            Status::Waiting(_) if kind == MoveKind::SpuriousWakeUp => {
                self.has_woken_spuriously = true;
                self.tell(thread, Deed::WakesSpuriously, None);
            }
            Status::Waiting(wait) if !(wait.is_over)() => self.tell(thread, Deed::TimesOut, None),
            _ => {}
        }
    }

    pub(super) fn script(&self, kind: FailureKind) -> Script {
        let runners = self.runners.iter().flat_map(|&thread: &usize| (thread as u32).to_le_bytes());
        let fingerprint: u32 = hash(runners.chain([kind as u8]));
        Script { detours: self.detours.clone(), steps: self.runners.len(), fingerprint }
    }

    /// `None` if the schedule passed.
    pub(super) fn failure(&self, end: &End) -> Option<Failure> {
        let name = |(number, actor): (usize, &Actor)| -> (String, usize) {
            let given: Option<String> =
                actor.name.as_ref().map(|name: &String| name.escape_debug().to_string());
            (given.unwrap_or_else(|| format!("thread {number}")), actor.task)
        };
        let cast: Vec<(String, usize)> = self.actors.iter().enumerate().map(name).collect();
        let mut narrator: Narrator<'_> = Narrator::new(&cast);
        let story: String = narrator.tell(&self.story);
        let message: String = match end {
            End::Passed => return None,
            End::Panic(thread, message) => format!("{} panicked{message}", cast[*thread].0),
            End::Deadlock => self.waits().fold(
                "deadlock: nobody is left to wake these threads".into(),
                |text: String, (thread, wait): (usize, &Wait)| {
                    let site: Option<Site> = wait.reading.and_then(|reading: Reading| reading.site);
                    let site: String = site
                        .map(|s: Site| format!(" at {}:{}", s.file(), s.line()))
                        .unwrap_or_default();
                    format!("{text}\n  {} {}{site}", cast[thread].0, narrator.wait(wait.reading))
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
        let kind: FailureKind = end.kind()?;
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
