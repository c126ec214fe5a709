//! Runs one schedule with real green threads.
//!
//! They are ordinary threads of an ordinary runtime, and all but one of them wait, each on an event
//! of its own. At each step the running one asks the [`Execution`] who is next, and notifies that
//! thread.

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use super::execution::{End, Execution, STEP_TIME, Wait};
use super::polled_event::PolledEvent;
use super::progress::Progress;
use super::trace::{Action, Step};
use crate::park::block;
use crate::sys::process::is_in_per_process;
use crate::sys::{self, NEVER, Nanos};
use crate::task::step::{self, ExploreHook, HookRef, Outcome, StepKind};
use crate::task::thread_stack::{self, ThreadStack};
use crate::task::wait_reason::{self, Site, WaitClass, WaitKind, WaitSnapshot, with_wait_reason};
use crate::task::{Event, Task, own_task};
use crate::thread::{self, Builder, Exit};
use crate::tuning::{FIRST_IO_PAUSE, LONGEST_IO_PAUSE};

/// A thread that reads the clock this often without a step is waiting for time to pass, so the
/// clock then advances with each read.
const READS_BEFORE_TIME_PASSES: u32 = 1_000;

/// How long a lock in static memory, such as stdout's, is really waited for: it is probably held
/// by a thread outside the exploration, whose timing must not become part of the schedule.
pub(super) const EXTERNAL_LOCK_TIMEOUT: Nanos = 2_000_000_000;

pub(super) type Program = Arc<dyn Fn() + Send + Sync>;

/// What all the schedules of one exploration share.
pub(super) struct Runner {
    program: Program,
    /// Static locks that have turned out to be the program's own.
    own_statics: Mutex<HashSet<usize>>,
    /// For each kind of stall on foreign locks, whether one has turned out to be the program's own.
    has_own_stall: [AtomicBool; 2],
    pub(super) progress: Progress,
}

/// The part of a schedule's state that only its running thread uses.
struct State {
    execution: Option<Execution>,
    /// By thread number, the event that lets the thread run.
    may_run: Vec<Arc<Event>>,
    /// The panics that are still being unwound, oldest first: the thread, and where and why.
    unwinding: Vec<(usize, String)>,
    result: Option<(Execution, End)>,
}

/// What the threads of one schedule share.
struct Shared {
    runner: Arc<Runner>,
    state: RefCell<State>,
    over: Event,
    /// The real monotonic and wall time at which it began.
    began: [Nanos; 2],
    /// The execution's clock, which an allocator may ask for while `state` is borrowed.
    clock: AtomicU64,
    clock_reads: AtomicU32,
}

// SAFETY: only `state` is not `Sync`, and only the thread that was notified last borrows it. That
// thread ends its borrow before it notifies the next, and then waits on its own event or ends.
unsafe impl Sync for Shared {}

/// One thread's hook into its schedule.
struct ThreadHook {
    shared: Arc<Shared>,
    number: usize,
    may_run: Arc<Event>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Runner {
    pub(super) fn new(program: Program) -> Arc<Runner> {
        super::panic_hook::hook_panics();
        Arc::new(Runner {
            program,
            own_statics: Mutex::default(),
            has_own_stall: Default::default(),
            progress: Progress::default(),
        })
    }

    /// Runs the program once, in the caller's runtime.
    pub(super) fn run_schedule(self: &Arc<Runner>, mut execution: Execution) -> (Execution, End) {
        self.progress.begin_schedule();
        let number = execution.add_thread();
        let may_run = Arc::new(Event::new());
        may_run.notify();
        let wall_time =
            sys::nanos(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
        let shared = Arc::new(Shared {
            runner: Arc::clone(self),
            state: RefCell::new(State {
                execution: Some(execution),
                may_run: vec![Arc::clone(&may_run)],
                unwinding: Vec::new(),
                result: None,
            }),
            over: Event::new(),
            began: [sys::now(), wall_time],
            clock: AtomicU64::new(0),
            clock_reads: AtomicU32::new(0),
        });
        let hook = Arc::new(ThreadHook { shared: Arc::clone(&shared), number, may_run });
        let program = Arc::clone(&self.program);
        thread::launch::expect_spawned(Builder::new().spawn(move || {
            step::attach(Box::new(hook));
            program();
        }));
        wait_to_run(&shared.over);
        let result = shared.state.borrow_mut().result.take();
        match result.expect("a schedule is over once it has a result") {
            (execution, End::StrategyPanic(payload)) => {
                drop(execution);
                std::panic::resume_unwind(payload)
            }
            result => result,
        }
    }
}

impl State {
    fn execution(&mut self) -> &mut Execution {
        self.execution.as_mut().expect("no thread runs once the schedule is over")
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
    is_in_per_process(address)
        || unsafe { libc::dladdr(address as *const _, &mut std::mem::zeroed()) != 0 }
}

impl ThreadHook {
    fn state(&self) -> RefMut<'_, State> {
        self.shared.state.borrow_mut()
    }

    /// Lets the next thread run. Returns false if that is the caller itself.
    fn hand_off(&self, mut state: RefMut<'_, State>) -> bool {
        if !self.shared.runner.progress.step() {
            return true;
        }
        let execution = state.execution();
        execution.clock = self.shared.clock.load(Relaxed);
        if execution.observations.has_foreign_wait {
            self.wait_for_outsider(execution);
        }
        let next = execution.decide(self.number);
        self.shared.clock.store(execution.clock, Relaxed);
        self.shared.clock_reads.store(0, Relaxed);
        match next {
            Ok(next) if next == self.number => return false,
            Ok(next) => {
                let may_run = Arc::as_ptr(&state.may_run[next]);
                drop(state);
                // SAFETY: events are never removed from the state, which our `Arc` keeps alive.
                unsafe { &*may_run }.notify();
            }
            Err(end) => self.finish(state, end),
        }
        true
    }

    fn finish(&self, mut state: RefMut<'_, State>, end: End) {
        // A panic that leaves others waiting, or poisons their lock, is the cause of what follows.
        let end = match (end, state.unwinding.drain(..).next()) {
            (end @ (End::Nondeterminism | End::StrategyPanic(_)), _) | (end, None) => end,
            (_, Some((thread, message))) => End::Panic(thread, message),
        };
        state.result = state.execution.take().zip(Some(end));
        drop(state);
        self.shared.over.notify();
    }

    fn fail(&self, state: RefMut<'_, State>, end: End) -> ! {
        self.finish(state, end);
        loop {
            wait_to_run(&self.may_run);
        }
    }

    /// Forgets a panic of this thread's that has been caught.
    fn forget_caught_panic(&self, state: &mut State) {
        if !state.unwinding.is_empty() && !thread::panicking() {
            state.unwinding.retain(|(thread, _)| *thread != self.number);
        }
    }

    fn hand_off_and_wait(&self, state: RefMut<'_, State>) {
        if self.hand_off(state) {
            wait_to_run(&self.may_run);
        }
    }

    /// If no thread can run, gives one outside the exploration time to end a wait on a foreign lock.
    fn wait_for_outsider(&self, execution: &Execution) {
        let is_foreign = || execution.waits().any(|(_, wait)| wait.foreign_word().is_some());
        let Some(stall) = execution.stall().filter(|_| is_foreign()) else { return };
        let is_own = &self.shared.runner.has_own_stall[stall as usize];
        let deadline = sys::now() + EXTERNAL_LOCK_TIMEOUT;
        let mut pause = FIRST_IO_PAUSE;
        while !is_own.load(Relaxed) && !execution.waits().any(|(_, wait)| wait.is_over()) {
            is_own.store(sys::now() >= deadline, Relaxed);
            block(&Event::new(), sys::now() + pause);
            pause = (2 * pause).min(LONGEST_IO_PAUSE);
        }
    }

    /// Waits in real time for the lock at `word`, if a thread outside the exploration probably
    /// holds it. Returns whether the wait is over.
    fn wait_for_external_lock(&self, event: &Event, word: usize) -> bool {
        let own_statics = &self.shared.runner.own_statics;
        if lock(own_statics).contains(&word) || !is_static(word) {
            return false;
        }
        self.shared.runner.progress.step();
        block(event, sys::now() + EXTERNAL_LOCK_TIMEOUT) || !lock(own_statics).insert(word)
    }
}

impl ExploreHook for ThreadHook {
    fn begin(&self) {
        wait_to_run(&self.may_run);
        if self.number == 0 {
            let task = own_task().addr().get();
            self.state().execution().with_trace(|trace| trace.add_thread(None, task));
        }
    }

    fn step(&self, kind: &StepKind, object: usize, site: Option<Site>) {
        let mut state = self.state();
        self.forget_caught_panic(&mut state);
        if state.execution().arrive_at(
            self.number,
            kind,
            object,
            site,
            wait_reason::has_wait_reason(),
        ) {
            self.hand_off_and_wait(state);
        }
    }

    fn describe_next_step(&self, kind: &StepKind, object: usize, site: Option<Site>) {
        if !wait_reason::has_wait_reason() {
            let step = Step { kind: *kind, object, site };
            self.state().execution().with_trace(|trace| trace.set_next_step(self.number, step));
        }
    }

    fn outcome(&self, outcome: Outcome) {
        self.state().execution().note_outcome(outcome, wait_reason::has_wait_reason());
    }

    fn block(&self, event: &Event, deadline: Nanos) -> bool {
        let reason = wait_reason::read_own();
        if let Some(WaitSnapshot { innermost: (WaitClass::Foreign, word), .. }) = reason
            && self.wait_for_external_lock(event, word)
        {
            return true;
        }
        // SAFETY: the execution drops the wait when it chooses this thread, and until then we stay
        // in this call, which borrows the event.
        let polled = unsafe { PolledEvent::new(event) };
        let deadline =
            if deadline == NEVER { NEVER } else { deadline.saturating_sub(self.shared.began[0]) };
        let mut state = self.state();
        // A scope catches its closure's panic only until it has waited.
        if reason.is_none_or(|reason| reason.class != WaitClass::Scope) {
            self.forget_caught_panic(&mut state);
        }
        state.execution().begin_wait(self.number, Wait { event: polled, deadline, reason });
        self.hand_off_and_wait(state);
        event.finish_wait()
    }

    fn choose(&self, alternatives: u32) -> u32 {
        let mut state = self.state();
        match state.execution().choose(self.number, alternatives) {
            Ok(chosen) => chosen,
            Err(end) => self.fail(state, end),
        }
    }

    fn clock(&self) -> (Nanos, [Nanos; 2]) {
        let Shared { clock, clock_reads, began, .. } = &*self.shared;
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

    fn pass_time(&self, length: Nanos) {
        self.shared.clock.store(self.shared.clock.load(Relaxed).saturating_add(length), Relaxed);
    }

    fn spawned(&self, child: &Task) -> HookRef {
        let mut state = self.state();
        let number = state.execution().add_thread();
        state.execution().with_trace(|trace| {
            trace.add_thread(child.name(), std::ptr::from_ref(child).addr());
            trace.add(self.number, Action::Spawns(number), child.spawned_at);
        });
        let may_run = Arc::new(Event::new());
        state.may_run.push(Arc::clone(&may_run));
        Arc::new(ThreadHook { shared: Arc::clone(&self.shared), number, may_run })
    }

    fn note_panic(&self, description: String) {
        let mut state = self.state();
        state.execution().with_trace(|trace| trace.add(self.number, Action::Panics, None));
        state.unwinding.retain(|(thread, _)| *thread != self.number);
        state.unwinding.push((self.number, description));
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
        let mut state = self.state();
        if !state.unwinding.iter().any(|(thread, _)| *thread == self.number) {
            state.execution().with_trace(|trace| trace.add(self.number, Action::Panics, None));
        }
        self.fail(state, End::Panic(self.number, description));
    }

    fn end(&self) {
        let mut state = self.state();
        self.forget_caught_panic(&mut state);
        if let Some(stack) = thread_stack::with_own(ThreadStack::frames) {
            state.execution().observations.forget_objects_in(stack);
        }
        state.execution().end_thread(self.number);
        self.hand_off(state);
    }
}
