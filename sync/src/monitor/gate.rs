//! Decides which thread is inside a monitor. It knows nothing of the data.
//!
//! `occupied` is true while a thread is inside, and stays true while the monitor is being handed
//! from one thread to another. Every other thread that wants it is in exactly one queue, except
//! that under Mesa a woken thread is in none until it has tried the door again.

use std::ptr;
use std::sync::Arc;

use fescue_runtime::internal::{
    Event, Holder, StepKind, WaitKind, atomic_step, atomic_step_in_drop, describe_next_step,
    waiting,
};
use lock_api::{Mutex, MutexGuard};

use super::{Condition, Discipline};
use crate::operation::Operation;
use crate::raw::deadline::Deadline;
use crate::two_phase_lock::TwoPhaseLock;
use crate::wait_queue::{Place, Places, WaitQueue, Waiter};

static ENTER: Operation = Operation::new("Monitor", ["enters", "waits to enter", "tries to enter"]);
static LEAVE: StepKind = StepKind::new("leaves", "Monitor");

/// A story knows a condition by its name, and not by an address.
const BY_NAME: *const () = ptr::null();

pub(super) struct Gate {
    pub(super) discipline: Discipline,
    state: Mutex<TwoPhaseLock, State>,
    holder: Holder,
}

type Locked<'a> = MutexGuard<'a, TwoPhaseLock, State>;

/// Each wait has an event of its own, which leaves the thread's `setpark` to the user. The queue
/// shares it, so it stays valid even if the waiter unwinds.
type Queue = WaitQueue<Arc<Event>>;

struct State {
    occupied: bool,
    places: Places,
    /// Newcomers, and under both Mesa disciplines the waiters that have been signalled.
    entry: Queue,
    /// Hoare's signallers.
    urgent: Queue,
    /// Under Mesa, the thread last woken from `entry`, until it has tried the door.
    roused: Option<Place>,
    conditions: Vec<(Condition, Queue)>,
}

impl State {
    /// Picks a thread to try the door, unless one that outranks it is already on its way.
    fn rouse(&mut self) -> Option<Waiter<Arc<Event>>> {
        let first = self.entry.places().next()?;
        if self.roused.is_some_and(|roused| roused < first) {
            return None;
        }
        self.roused = Some(first);
        self.entry.pop_first()
    }

    fn waiting_for(&mut self, condition: Condition) -> &mut Queue {
        let known = self.conditions.iter().position(|pair| pair.0 == condition);
        let index = known.unwrap_or_else(|| {
            self.conditions.push((condition, WaitQueue::new()));
            self.conditions.len() - 1
        });
        &mut self.conditions[index].1
    }
}

impl Gate {
    pub(super) const fn new(discipline: Discipline) -> Self {
        let state = State {
            occupied: false,
            places: Places::new(),
            entry: WaitQueue::new(),
            urgent: WaitQueue::new(),
            roused: None,
            conditions: Vec::new(),
        };
        Self { discipline, state: Mutex::new(state), holder: Holder::new() }
    }

    /// Gets the caller inside, and returns its seniority. `None` means that the deadline passed.
    #[track_caller]
    pub(super) fn enter(&self, deadline: Deadline) -> Option<Place> {
        let seniority = match atomic_step(ENTER.action_until(deadline), self, || self.knock()) {
            Ok(seniority) => seniority,
            Err((mut state, seniority)) => {
                let queue = move |_: &mut Deadline| {
                    let place = self.place(&mut state, seniority);
                    self.occupy(&mut state, place, deadline)
                };
                ENTER.wait(self, Some(&self.holder), deadline, queue).then_some(seniority)?
            }
        };
        self.holder.claim();
        Some(seniority)
    }

    /// Gives the caller its seniority, and lets it in if the monitor is empty.
    #[inline(always)]
    fn knock(&self) -> Result<Place, (Locked<'_>, Place)> {
        let mut state = self.state.lock();
        let seniority = state.places.by_arrival();
        if std::mem::replace(&mut state.occupied, true) {
            Err((state, seniority))
        } else {
            Ok(seniority)
        }
    }

    /// The caller is inside, and stops being so.
    pub(super) fn leave(&self) {
        self.holder.release();
        atomic_step_in_drop(&LEAVE, self, || self.vacate(&mut self.state.lock()));
    }

    /// The caller is inside, before and after. Returns whether it was signalled.
    #[track_caller]
    pub(super) fn wait(&self, condition: Condition, seniority: Place, deadline: Deadline) -> bool {
        let action = StepKind::new("waits for", condition.name()).or("waits for");
        let awaited = WaitKind::condition(condition.name());
        self.step_outside(&action, &awaited, || self.wait_in_line(condition, seniority, deadline))
    }

    /// Runs `steps`, which may let other threads in, and which end inside. Even with a deadline
    /// they cannot end while another thread stays in.
    #[track_caller]
    fn step_outside<R>(
        &self,
        action: &StepKind,
        awaited: &WaitKind,
        steps: impl FnOnce() -> R,
    ) -> R {
        self.holder.release();
        describe_next_step(action, BY_NAME);
        let result = waiting(awaited, BY_NAME, Some(&self.holder), steps);
        self.holder.claim();
        result
    }

    fn wait_in_line(&self, condition: Condition, seniority: Place, deadline: Deadline) -> bool {
        let mut state = self.state.lock();
        let place = self.place(&mut state, seniority);
        let event = enqueue(state.waiting_for(condition), place);
        self.vacate(&mut state);
        let outside = AbortOnUnwind;

        sleep(&mut state, &event, deadline);
        let signalled = !state.waiting_for(condition).withdraw(place);
        if state.entry.contains(place) {
            // Signalled, but roused by the deadline before our turn came.
            sleep(&mut state, &event, Deadline::Never);
        }
        if !signalled || !self.hands_off() {
            self.occupy(&mut state, place, Deadline::Never);
        }
        outside.disarm();
        signalled
    }

    /// The caller is inside, before and after. Returns whether anyone was waiting.
    #[track_caller]
    pub(super) fn signal(&self, condition: Condition) -> bool {
        self.signalling("signals", condition, || {
            let mut state = self.state.lock();
            let first = state.waiting_for(condition).places().next();
            first.is_some_and(|place| self.resume(&mut state, condition, place))
        })
    }

    /// Signals each thread that is waiting now, and returns how many that was.
    #[track_caller]
    pub(super) fn broadcast(&self, condition: Condition) -> usize {
        self.signalling("broadcasts", condition, || {
            let mut state = self.state.lock();
            // Under Hoare a waiter may be back in the queue before we are done, and must not go twice.
            let places: Vec<Place> = state.waiting_for(condition).places().collect();
            places.iter().filter(|place| self.resume(&mut state, condition, **place)).count()
        })
    }

    #[track_caller]
    fn signalling<R>(
        &self,
        verb: &'static str,
        condition: Condition,
        steps: impl FnOnce() -> R,
    ) -> R {
        static RETURN: WaitKind = WaitKind::new("a Monitor's urgent queue");
        let action = StepKind::new(verb, condition.name());
        match self.discipline {
            Discipline::Hoare => self.step_outside(&action, &RETURN, steps),
            Discipline::Mesa | Discipline::FifoMesa => atomic_step(&action, BY_NAME, steps),
        }
    }

    #[track_caller]
    pub(super) fn waiters(&self, condition: Condition) -> usize {
        let action = StepKind::read_only("counts the waiters for", condition.name());
        atomic_step(&action, BY_NAME, || self.state.lock().waiting_for(condition).places().len())
    }

    /// Whether a thread that is woken from the entry queue is already inside.
    fn hands_off(&self) -> bool {
        self.discipline != Discipline::Mesa
    }

    fn place(&self, state: &mut State, seniority: Place) -> Place {
        match self.discipline {
            Discipline::FifoMesa => seniority,
            Discipline::Mesa | Discipline::Hoare => state.places.by_priority(),
        }
    }

    fn occupy(&self, state: &mut Locked<'_>, place: Place, deadline: Deadline) -> bool {
        loop {
            state.roused.take_if(|roused| *roused == place);
            if !state.occupied {
                state.occupied = true;
                return true;
            }
            if deadline.has_passed() {
                return false;
            }
            let event = enqueue(&mut state.entry, place);
            sleep(state, &event, deadline);
            if !state.entry.withdraw(place) && self.hands_off() {
                return true;
            }
        }
    }

    fn vacate(&self, state: &mut State) {
        let next = if self.hands_off() {
            state.urgent.pop_last().or_else(|| state.entry.pop_first())
        } else {
            state.rouse()
        };
        state.occupied = next.is_some() && self.hands_off();
        if let Some(next) = next {
            next.handle.notify();
        }
    }

    /// Signals the waiter at `place`, unless it has timed out.
    fn resume(&self, state: &mut Locked<'_>, condition: Condition, place: Place) -> bool {
        if self.discipline != Discipline::Hoare {
            // It could not get in yet, so it changes queues without waking.
            let waiter = state.waiting_for(condition).remove(place);
            return waiter.map(|waiter| state.entry.insert(waiter)).is_some();
        }
        if !state.waiting_for(condition).contains(place) {
            return false;
        }
        let mine = state.places.by_arrival();
        let event = enqueue(&mut state.urgent, mine);
        let outside = AbortOnUnwind;
        let waiter = state.waiting_for(condition).remove(place).expect("it was there just now");
        waiter.handle.notify();
        sleep(state, &event, Deadline::Never);
        outside.disarm();
        true
    }
}

/// Adds the calling thread to `queue`, and returns the event that it is to wait on.
fn enqueue(queue: &mut Queue, place: Place) -> Arc<Event> {
    let event = Arc::new(Event::new());
    queue.insert(Waiter { place, handle: Arc::clone(&event) });
    event
}

/// Unlocks `state` until `event` is notified or the deadline passes.
fn sleep(state: &mut Locked<'_>, event: &Event, mut deadline: Deadline) {
    MutexGuard::unlocked(state, || event.is_notified() || deadline.wait_for(event));
}

/// Spans the time when a thread has a guard but is not inside. Nothing there should panic, and if
/// it did, unwinding would give the guard back to code that could then race on the data.
struct AbortOnUnwind;

impl AbortOnUnwind {
    fn disarm(self) {
        std::mem::forget(self);
    }
}

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        std::process::abort();
    }
}
