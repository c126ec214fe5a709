//! Plays one schedule with real green threads.
//!
//! They are ordinary threads of an ordinary runtime, of which all but one wait at their seats. At
//! each scheduling point that one asks the [`Execution`] who is next, and hands over.

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use super::execution::{End, Execution, Polled, STEP_TIME, Wait};
use super::story::{Deed, Step};
use crate::park::block;
use crate::sys::{self, NEVER, Nanos};
use crate::task::step::{self, ExploreHook, HookRef, Outcome, StepKind};
use crate::task::wait_reason::{self, Site, WaitClass, WaitKind, WaitSnapshot, with_wait_reason};
use crate::task::{Event, Task, own_task};
use crate::thread::{self, Builder, Exit};

/// A thread that reads the clock this often without a step is waiting for it, so it starts to run.
const READS_BEFORE_TIME_PASSES: u32 = 1_000;

/// How long a lock in static memory, such as stdout's, is really waited for: it is probably held
/// by a thread outside the exploration, whose timing must not become part of the schedule.
const OUTSIDER_PATIENCE: Nanos = 2_000_000_000;

pub(super) type Program = Arc<dyn Fn() + Send + Sync>;

/// What all the schedules of one exploration share.
pub(super) struct Stage {
    program: Program,
    /// Static locks that have turned out to be the program's own.
    own_statics: Mutex<HashSet<usize>>,
}

struct Play {
    execution: Option<Execution>,
    cues: Vec<Arc<Event>>,
    /// The panics that are still being unwound, oldest first: the thread, and where and why.
    unwinding: Vec<(usize, String)>,
    result: Option<(Execution, End)>,
}

struct Schedule {
    stage: Arc<Stage>,
    play: RefCell<Play>,
    over: Event,
    /// The real monotonic and wall time at which it began.
    began: [Nanos; 2],
    /// The execution's clock, which an allocator may ask for while `play` is borrowed.
    clock: AtomicU64,
    clock_reads: AtomicU32,
}

// SAFETY: only `play` is not `Sync`, and only the thread that has taken the latest cue borrows it.
// That thread ends its borrow before it gives the next, and then waits for its own or ends.
unsafe impl Sync for Schedule {}

struct Seat {
    schedule: Arc<Schedule>,
    number: usize,
    cue: Arc<Event>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Stage {
    pub(super) fn new(program: Program) -> Arc<Stage> {
        thread::panic_hook::hook_panics();
        Arc::new(Stage { program, own_statics: Mutex::default() })
    }

    /// Runs the program once, in the caller's runtime.
    pub(super) fn play(self: &Arc<Stage>, mut execution: Execution) -> (Execution, End) {
        let number = execution.add_thread();
        let cue = Arc::new(Event::new());
        cue.notify();
        let wall_time =
            sys::nanos(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
        let schedule = Arc::new(Schedule {
            stage: Arc::clone(self),
            play: RefCell::new(Play {
                execution: Some(execution),
                cues: vec![Arc::clone(&cue)],
                unwinding: Vec::new(),
                result: None,
            }),
            over: Event::new(),
            began: [sys::now(), wall_time],
            clock: AtomicU64::new(0),
            clock_reads: AtomicU32::new(0),
        });
        let seat = Arc::new(Seat { schedule: Arc::clone(&schedule), number, cue });
        let program = Arc::clone(&self.program);
        thread::launch::expect_spawned(Builder::new().spawn(move || {
            step::attach(Box::new(seat));
            program();
        }));
        wait_to_run(&schedule.over);
        schedule.play.borrow_mut().result.take().expect("a schedule is over once it has a result")
    }
}

impl Play {
    fn execution(&mut self) -> &mut Execution {
        self.execution.as_mut().expect("no thread gets a cue once the schedule is over")
    }
}

/// Parks until `event` is notified, and consumes that.
fn wait_to_run(event: &Event) {
    static EXPLORATION: WaitKind = WaitKind { noun: "exploration", class: WaitClass::Explored };
    with_wait_reason(&EXPLORATION, 0, None, None, || event.wait());
    event.reset();
}

fn is_static(address: usize) -> bool {
    // SAFETY: all zeros is a valid description, and the address is only compared.
    unsafe { libc::dladdr(address as *const _, &mut std::mem::zeroed()) != 0 }
}

impl Seat {
    fn play(&self) -> RefMut<'_, Play> {
        self.schedule.play.borrow_mut()
    }

    /// Gives the next thread its cue, and says whether that is another thread.
    fn hand_over(&self, mut play: RefMut<'_, Play>) -> bool {
        let execution = play.execution();
        execution.clock = self.schedule.clock.load(Relaxed);
        let next = execution.decide(self.number);
        self.schedule.clock.store(execution.clock, Relaxed);
        self.schedule.clock_reads.store(0, Relaxed);
        match next {
            Ok(next) if next == self.number => return false,
            Ok(next) => {
                let cue: *const Event = Arc::as_ptr(&play.cues[next]);
                drop(play);
                // SAFETY: our count on the schedule keeps its cues alive.
                unsafe { &*cue }.notify();
            }
            Err(end) => self.finish(play, end),
        }
        true
    }

    fn finish(&self, mut play: RefMut<'_, Play>, end: End) {
        // A panic that leaves others waiting, or poisons their lock, is the cause of what follows.
        let end = match (end, play.unwinding.drain(..).next()) {
            (end @ End::Nondeterminism, _) | (end, None) => end,
            (_, Some((thread, message))) => End::Panic(thread, message),
        };
        play.result = play.execution.take().zip(Some(end));
        drop(play);
        self.schedule.over.notify();
    }

    fn fail(&self, play: RefMut<'_, Play>, end: End) -> ! {
        self.finish(play, end);
        loop {
            wait_to_run(&self.cue);
        }
    }

    /// Forgets a panic of this thread's that has been caught.
    fn recover(&self, play: &mut Play) {
        if !play.unwinding.is_empty() && !thread::panicking() {
            play.unwinding.retain(|(thread, _)| *thread != self.number);
        }
    }

    fn take_turns(&self, play: RefMut<'_, Play>) {
        if self.hand_over(play) {
            wait_to_run(&self.cue);
        }
    }

    /// Really waits for a lock that is probably an outsider's. Returns whether that was right.
    fn wait_for_outsider(&self, event: &Event, word: usize) -> bool {
        let own_statics = &self.schedule.stage.own_statics;
        if lock(own_statics).contains(&word) || !is_static(word) {
            return false;
        }
        block(event, sys::now() + OUTSIDER_PATIENCE) || !lock(own_statics).insert(word)
    }
}

impl ExploreHook for Seat {
    fn begin(&self) {
        wait_to_run(&self.cue);
        if self.number == 0 {
            let task = own_task().addr().get();
            self.play().execution().tell(|story| story.introduce(None, task));
        }
    }

    fn step(&self, action: &StepKind, object: usize, site: Option<Site>) {
        let mut play = self.play();
        self.recover(&mut play);
        if play.execution().arrive_at(
            self.number,
            action,
            object,
            site,
            wait_reason::has_wait_reason(),
        ) {
            self.take_turns(play);
        }
    }

    fn describe_next_step(&self, action: &StepKind, object: usize, site: Option<Site>) {
        if !wait_reason::has_wait_reason() {
            let step = Step { action: *action, object, site };
            self.play().execution().tell(|story| story.expect(self.number, step));
        }
    }

    fn outcome(&self, outcome: Outcome) {
        self.play().execution().note_outcome(outcome, wait_reason::has_wait_reason());
    }

    fn block(&self, event: &Event, deadline: Nanos) -> bool {
        let reading = wait_reason::read_own();
        if let Some(WaitSnapshot { innermost: (WaitClass::Foreign, word), .. }) = reading
            && self.wait_for_outsider(event, word)
        {
            return true;
        }
        // SAFETY: we stay in this call until we are chosen.
        let polled = unsafe { Polled::new(event) };
        let deadline =
            if deadline == NEVER { NEVER } else { deadline.saturating_sub(self.schedule.began[0]) };
        let mut play = self.play();
        // A scope catches its closure's panic only until it has waited.
        if reading.is_none_or(|reading| reading.class != WaitClass::Scope) {
            self.recover(&mut play);
        }
        play.execution().begin_wait(self.number, Wait { event: polled, deadline, reading });
        self.take_turns(play);
        event.is_notified()
    }

    fn choose(&self, alternatives: u32) -> u32 {
        let mut play = self.play();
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

    fn spawned(&self, child: &Task) -> HookRef {
        let mut play = self.play();
        let number = play.execution().add_thread();
        play.execution().tell(|story| {
            story.introduce(child.name(), std::ptr::from_ref(child).addr());
            story.add(self.number, Deed::Spawns(number), child.spawned_at);
        });
        let cue = Arc::new(Event::new());
        play.cues.push(Arc::clone(&cue));
        Arc::new(Seat { schedule: Arc::clone(&self.schedule), number, cue })
    }

    fn note_panic(&self, description: String) {
        let mut play = self.play();
        play.execution().tell(|story| story.add(self.number, Deed::Panics, None));
        play.unwinding.retain(|(thread, _)| *thread != self.number);
        play.unwinding.push((self.number, description));
    }

    fn panicked(&self, payload: &(dyn Any + Send)) {
        if payload.is::<Exit>() {
            return;
        }
        // This description is used only if the program has replaced our panic hook.
        let text = payload
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(payload.downcast_ref::<&str>().copied());
        let description = text.map(|text| format!(":\n{text}")).unwrap_or_default();
        let mut play = self.play();
        if !play.unwinding.iter().any(|(thread, _)| *thread == self.number) {
            play.execution().tell(|story| story.add(self.number, Deed::Panics, None));
        }
        self.fail(play, End::Panic(self.number, description));
    }

    fn end(&self) {
        let mut play = self.play();
        self.recover(&mut play);
        play.execution().end_thread(self.number);
        self.hand_over(play);
    }
}
