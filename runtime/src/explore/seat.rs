//! Plays one schedule with real green threads.
//!
//! They are ordinary threads of an ordinary runtime, of which all but one wait at their seats. At
//! each scheduling point that one asks the [`Execution`] who is next, and hands over.

use std::any::Any;
use std::collections::HashSet;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use super::execution::{End, Execution, STEP_TIME, Wait};
use crate::director::{self, Action, Director, Link, Value};
use crate::label::{self, Awaited, Nature, Reading, Site, labelled};
use crate::park::block::block;
use crate::park::unobserved;
use crate::parker::Parker;
use crate::sys::{self, NEVER, Nanos};
use crate::task::Task;
use crate::thread::{self, Builder, Exit};

/// A thread that reads the clock this often without a step is waiting for it, so it starts to run.
const READS_BEFORE_TIME_PASSES: u32 = 1_000;

/// How long a lock in static memory, such as stdout's, is really waited for: it is probably held
/// by a thread outside the exploration, whose timing must not become part of the schedule.
const OUTSIDER_PATIENCE: Nanos = 2_000_000_000;

static TURN: Awaited = Awaited { noun: "exploration", nature: Nature::Explored };

pub(super) type Program = Arc<dyn Fn() + Send + Sync>;

/// What all the schedules of one exploration share.
pub(super) struct Stage {
    program: Program,
    /// Static locks that have turned out to be the program's own.
    own_statics: Mutex<HashSet<usize>>,
}

/// Says that a thread may go on.
#[derive(Default)]
struct Cue(AtomicU32);

impl Cue {
    fn give(&self) {
        self.0.store(1, Release);
        unobserved::wake(&self.0, 1);
    }

    fn wait(&self) {
        while self.0.swap(0, Acquire) == 0 {
            labelled(&TURN, 0, None, None, || unobserved::wait(&self.0, 0));
        }
    }
}

struct Play {
    execution: Option<Execution>,
    cues: Vec<Arc<Cue>>,
    /// The latest panic that is still being unwound: its thread, and where and why it began.
    unwinding: Option<(usize, String)>,
    result: Option<(Execution, End)>,
}

struct Schedule {
    stage: Arc<Stage>,
    play: Mutex<Play>,
    over: Cue,
    /// The real monotonic and wall time at which it began.
    began: [Nanos; 2],
    /// The execution's clock, which an allocator may ask for while the lock is held.
    clock: AtomicU64,
    clock_reads: AtomicU32,
}

struct Seat {
    schedule: Arc<Schedule>,
    number: usize,
    cue: Arc<Cue>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Stage {
    pub(super) fn new(program: Program) -> Arc<Stage> {
        thread::green::hook_panics();
        Arc::new(Stage { program, own_statics: Mutex::default() })
    }

    /// Runs the program once, in the caller's runtime.
    pub(super) fn play(self: &Arc<Stage>, mut execution: Execution) -> (Execution, End) {
        let number: usize = execution.add_thread(None, Some("main"), 0);
        let cue: Arc<Cue> = Arc::new(Cue(AtomicU32::new(1)));
        let wall_time: Nanos =
            sys::nanos(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
        let schedule: Arc<Schedule> = Arc::new(Schedule {
            stage: Arc::clone(self),
            play: Mutex::new(Play {
                execution: Some(execution),
                cues: vec![Arc::clone(&cue)],
                unwinding: None,
                result: None,
            }),
            over: Cue::default(),
            began: [sys::now(), wall_time],
            clock: AtomicU64::new(0),
            clock_reads: AtomicU32::new(0),
        });
        let seat: Link = Arc::new(Seat { schedule: Arc::clone(&schedule), number, cue });
        let program: Program = Arc::clone(&self.program);
        thread::launch::expect_spawned(Builder::new().spawn(move || {
            director::attach(Box::new(seat));
            program();
        }));
        schedule.over.wait();
        lock(&schedule.play).result.take().expect("a schedule is over once it has a result")
    }
}

impl Play {
    fn execution(&mut self) -> &mut Execution {
        self.execution.as_mut().expect("no thread gets a cue once the schedule is over")
    }
}

/// A parker that another thread of the schedule polls.
struct Polled(*const Parker);

// SAFETY: a parker is an atomic.
unsafe impl Send for Polled {}

impl Polled {
    fn is_closed(&self) -> bool {
        // SAFETY: its thread stays in `block` for as long as the execution has it as waiting, and
        // for ever if the schedule ends first.
        unsafe { (*self.0).is_closed() }
    }
}

fn is_static(address: usize) -> bool {
    // SAFETY: all zeros is a valid description, and the address is only compared.
    unsafe { libc::dladdr(address as *const _, &mut std::mem::zeroed()) != 0 }
}

impl Seat {
    fn play(&self) -> MutexGuard<'_, Play> {
        lock(&self.schedule.play)
    }

    /// Gives the next thread its cue, and says whether that is another thread.
    fn hand_over(&self, mut play: MutexGuard<'_, Play>) -> bool {
        let execution: &mut Execution = play.execution();
        execution.clock = self.schedule.clock.load(Relaxed);
        let next: Result<usize, End> = execution.decide(self.number);
        self.schedule.clock.store(execution.clock, Relaxed);
        self.schedule.clock_reads.store(0, Relaxed);
        match next {
            Ok(next) if next == self.number => return false,
            Ok(next) => play.cues[next].give(),
            Err(end) => self.finish(play, end),
        }
        true
    }

    fn finish(&self, mut play: MutexGuard<'_, Play>, end: End) {
        // A panic that leaves others waiting, as in a scope, is the cause and not the deadlock.
        let end: End = match (end, play.unwinding.take()) {
            (End::Deadlock | End::Livelock, Some((thread, message))) => End::Panic(thread, message),
            (end, _) => end,
        };
        play.result = play.execution.take().zip(Some(end));
        drop(play);
        self.schedule.over.give();
    }

    fn fail(&self, play: MutexGuard<'_, Play>, end: End) -> ! {
        self.finish(play, end);
        loop {
            self.cue.wait();
        }
    }

    fn take_turns(&self, mut play: MutexGuard<'_, Play>) {
        play.unwinding.take_if(|(thread, _): &mut (usize, String)| {
            *thread == self.number && !thread::panicking()
        });
        if self.hand_over(play) {
            self.cue.wait();
        }
    }

    /// Really waits for a lock that is probably an outsider's. Returns whether that was right.
    fn wait_for_outsider(&self, parker: &Parker, word: usize) -> bool {
        let own_statics: &Mutex<HashSet<usize>> = &self.schedule.stage.own_statics;
        if lock(own_statics).contains(&word) || !is_static(word) {
            return false;
        }
        block(parker, sys::now() + OUTSIDER_PATIENCE) || !lock(own_statics).insert(word)
    }
}

impl Director for Seat {
    fn begin(&self) {
        self.cue.wait();
    }

    fn step(&self, action: &'static Action, object: usize, site: Option<Site>) {
        let mut play: MutexGuard<'_, Play> = self.play();
        let is_told: bool = !label::is_inside_label() && !action.verb.is_empty();
        play.execution().arrive_at(self.number, action, object, site, is_told);
        self.take_turns(play);
    }

    fn outcome(&self, found: Value, left: Value) {
        self.play().execution().note_outcome(found, left, !label::is_inside_label());
    }

    fn block(&self, parker: &Parker, deadline: Nanos) -> bool {
        let reading: Option<Reading> = label::read_own();
        if let Some(Reading { innermost: (Nature::Foreign, word), .. }) = reading
            && self.wait_for_outsider(parker, word)
        {
            return true;
        }
        let polled: Polled = Polled(parker);
        let deadline: Nanos =
            if deadline == NEVER { NEVER } else { deadline.saturating_sub(self.schedule.began[0]) };
        let mut play: MutexGuard<'_, Play> = self.play();
        play.execution().begin_wait(
            self.number,
            Wait { is_over: Box::new(move || polled.is_closed()), deadline, reading },
        );
        self.take_turns(play);
        parker.is_closed()
    }

    fn choose(&self, alternatives: u32) -> u32 {
        let mut play: MutexGuard<'_, Play> = self.play();
        match play.execution().choose(self.number, alternatives) {
            Ok(chosen) => chosen,
            Err(end) => self.fail(play, end),
        }
    }

    fn clock(&self) -> (Nanos, [Nanos; 2]) {
        let Schedule { clock, clock_reads, began, .. }: &Schedule = &self.schedule;
        if let Some(excess) =
            clock_reads.fetch_add(1, Relaxed).checked_sub(READS_BEFORE_TIME_PASSES)
        {
            clock.store(
                clock.load(Relaxed).saturating_add(STEP_TIME << (excess / 64).min(36)),
                Relaxed,
            );
        }
        (clock.load(Relaxed), *began)
    }

    fn spawned(&self, child: &Task) -> Link {
        let mut play: MutexGuard<'_, Play> = self.play();
        let task: usize = std::ptr::from_ref(child).addr();
        let number: usize =
            play.execution().add_thread(Some((self.number, child.spawned_at)), child.name(), task);
        let cue: Arc<Cue> = Arc::default();
        play.cues.push(Arc::clone(&cue));
        Arc::new(Seat { schedule: Arc::clone(&self.schedule), number, cue })
    }

    fn note_panic(&self, description: String) {
        self.play().unwinding = Some((self.number, description));
    }

    fn panicked(&self, payload: &(dyn Any + Send)) {
        if payload.is::<Exit>() {
            return;
        }
        let mut play: MutexGuard<'_, Play> = self.play();
        let noted: Option<(usize, String)> =
            play.unwinding.take().filter(|(thread, _): &(usize, String)| *thread == self.number);
        let text: Option<&str> = payload
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(payload.downcast_ref::<&str>().copied());
        let unnoted =
            || -> String { text.map(|text: &str| format!(": {text}")).unwrap_or_default() };
        let description: String =
            noted.map_or_else(unnoted, |(_, description): (usize, String)| description);
        self.fail(play, End::Panic(self.number, description));
    }

    fn end(&self) {
        let mut play: MutexGuard<'_, Play> = self.play();
        play.unwinding.take_if(|(thread, _): &mut (usize, String)| *thread == self.number);
        play.execution().end_thread(self.number);
        self.hand_over(play);
    }
}
