//! Decides which thread is inside a monitor. It knows nothing of the data.
//!
//! `occupied` is true while a thread is inside, and stays true while the monitor is being handed
//! from one thread to another. Every other thread that wants it is in exactly one queue, except
//! that under Mesa a woken thread is in none until it has tried again to enter.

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
use crate::wait_queue::{Ticket, TicketCounter, WaitQueue, Waiter};

static ENTER: Operation = Operation::new("Monitor", ["enters", "waits to enter", "tries to enter"]);
static LEAVE: StepKind = StepKind::new("leaves", "Monitor");

/// Given as a step's object, so that an exploration's trace shows the condition by its name.
const BY_NAME: *const () = ptr::null();

pub(super) struct RawMonitor {
    pub(super) discipline: Discipline,
    state: Mutex<TwoPhaseLock, State>,
    holder: Holder,
}

type StateGuard<'a> = MutexGuard<'a, TwoPhaseLock, State>;

/// Each wait has an event of its own, which leaves the thread's `setpark` to the user. The queue
/// shares it, so it stays valid even if the waiter unwinds.
type Queue = WaitQueue<Arc<Event>>;

struct State {
    occupied: bool,
    tickets: TicketCounter,
    /// Newcomers, and under both Mesa disciplines the waiters that have been signalled.
    entry: Queue,
    /// Hoare's signallers.
    urgent: Queue,
    /// Under Mesa, the thread last woken from `entry`, until it has tried to enter.
    woken: Option<Ticket>,
    conditions: Vec<(Condition, Queue)>,
}

impl State {
    /// Picks a thread to try to enter, unless one with an earlier ticket has already been woken.
    fn next_to_wake(&mut self) -> Option<Waiter<Arc<Event>>> {
        let first = self.entry.tickets().next()?;
        if self.woken.is_some_and(|woken| woken < first) {
            return None;
        }
        self.woken = Some(first);
        self.entry.pop_first()
    }

    fn queue_for(&mut self, condition: Condition) -> &mut Queue {
        let known = self.conditions.iter().position(|pair| pair.0 == condition);
        let index = known.unwrap_or_else(|| {
            self.conditions.push((condition, WaitQueue::new()));
            self.conditions.len() - 1
        });
        &mut self.conditions[index].1
    }
}

impl RawMonitor {
    pub(super) const fn new(discipline: Discipline) -> Self {
        let state = State {
            occupied: false,
            tickets: TicketCounter::new(),
            entry: WaitQueue::new(),
            urgent: WaitQueue::new(),
            woken: None,
            conditions: Vec::new(),
        };
        Self { discipline, state: Mutex::new(state), holder: Holder::new() }
    }

    /// Gets the caller inside, and returns its seniority: a ticket that dates from this call. `None`
    /// means that the deadline passed.
    #[track_caller]
    pub(super) fn enter(&self, deadline: Deadline) -> Option<Ticket> {
        let seniority = match atomic_step(ENTER.step_kind(deadline), self, || self.try_acquire()) {
            Ok(seniority) => seniority,
            Err((mut state, seniority)) => {
                let queue = move |_: &mut Deadline| {
                    let ticket = self.ticket(&mut state, seniority);
                    self.acquire(&mut state, ticket, deadline)
                };
                ENTER.wait(self, Some(&self.holder), deadline, queue).then_some(seniority)?
            }
        };
        self.holder.claim();
        Some(seniority)
    }

    /// Gives the caller its seniority, and lets it in if the monitor is empty.
    #[inline(always)]
    fn try_acquire(&self) -> Result<Ticket, (StateGuard<'_>, Ticket)> {
        let mut state = self.state.lock();
        let seniority = state.tickets.by_arrival();
        if std::mem::replace(&mut state.occupied, true) {
            Err((state, seniority))
        } else {
            Ok(seniority)
        }
    }

    /// # Safety
    ///
    /// The caller is inside, and does not touch the data again until it has entered again.
    pub(super) unsafe fn leave(&self) {
        self.holder.release();
        atomic_step_in_drop(&LEAVE, self, || self.release(&mut self.state.lock()));
    }

    /// Leaves until a signal or the deadline, enters again, and says whether it was signalled.
    ///
    /// # Safety
    ///
    /// The caller is inside, and has no reference to the data, since others may enter meanwhile.
    #[track_caller]
    pub(super) unsafe fn wait(
        &self,
        condition: Condition,
        seniority: Ticket,
        deadline: Deadline,
    ) -> bool {
        let step_kind = StepKind::new("waits for", condition.name()).or("waits for");
        let wait_kind = WaitKind::condition(condition.name());
        self.while_released(&step_kind, &wait_kind, || {
            self.wait_for_signal(condition, seniority, deadline)
        })
    }

    /// Runs `steps`, which may let other threads in, and which end with the caller inside. Even with
    /// a deadline they cannot end while another thread stays in, so the wait reason names the
    /// holder.
    #[track_caller]
    fn while_released<R>(
        &self,
        step_kind: &StepKind,
        wait_kind: &WaitKind,
        steps: impl FnOnce() -> R,
    ) -> R {
        self.holder.release();
        describe_next_step(step_kind, BY_NAME);
        let result = waiting(wait_kind, BY_NAME, Some(&self.holder), steps);
        self.holder.claim();
        result
    }

    fn wait_for_signal(&self, condition: Condition, seniority: Ticket, deadline: Deadline) -> bool {
        let mut state = self.state.lock();
        let ticket = self.ticket(&mut state, seniority);
        let event = enqueue(state.queue_for(condition), ticket);
        self.release(&mut state);
        let outside = AbortOnUnwind;

        sleep(&mut state, &event, deadline);
        let signalled = !state.queue_for(condition).withdraw(ticket);
        if state.entry.contains(ticket) {
            // Signalled, but the deadline woke us while we were still in the entry queue.
            sleep(&mut state, &event, Deadline::Never);
        }
        if !signalled || !self.hands_off() {
            self.acquire(&mut state, ticket, Deadline::Never);
        }
        outside.disarm();
        signalled
    }

    /// Signals the first waiter, and says whether there was one.
    ///
    /// # Safety
    ///
    /// The caller is inside, and has no reference to the data, since under Hoare the waiter enters.
    #[track_caller]
    pub(super) unsafe fn signal(&self, condition: Condition) -> bool {
        self.signal_step("signals", condition, || {
            let mut state = self.state.lock();
            let first = state.queue_for(condition).tickets().next();
            first.is_some_and(|ticket| self.resume(&mut state, condition, ticket))
        })
    }

    /// Signals each thread that is waiting now, and returns how many that was.
    ///
    /// # Safety
    ///
    /// The same as for [`signal`](Self::signal).
    #[track_caller]
    pub(super) unsafe fn broadcast(&self, condition: Condition) -> usize {
        self.signal_step("broadcasts", condition, || {
            let mut state = self.state.lock();
            // Under Hoare a waiter may rejoin before we are done, and must not be signalled twice.
            let tickets: Vec<Ticket> = state.queue_for(condition).tickets().collect();
            tickets.iter().filter(|ticket| self.resume(&mut state, condition, **ticket)).count()
        })
    }

    /// Runs `steps` as one signal in an exploration's trace. Under Hoare they include a wait.
    #[track_caller]
    fn signal_step<R>(
        &self,
        verb: &'static str,
        condition: Condition,
        steps: impl FnOnce() -> R,
    ) -> R {
        static RETURN: WaitKind = WaitKind::new("a Monitor's urgent queue");
        let step_kind = StepKind::new(verb, condition.name());
        match self.discipline {
            Discipline::Hoare => self.while_released(&step_kind, &RETURN, steps),
            Discipline::Mesa | Discipline::FifoMesa => atomic_step(&step_kind, BY_NAME, steps),
        }
    }

    #[track_caller]
    pub(super) fn waiters(&self, condition: Condition) -> usize {
        let step_kind = StepKind::read_only("counts the waiters for", condition.name());
        atomic_step(&step_kind, BY_NAME, || self.state.lock().queue_for(condition).tickets().len())
    }

    /// Whether a thread that is woken from the entry queue is already inside.
    fn hands_off(&self) -> bool {
        self.discipline != Discipline::Mesa
    }

    /// The ticket with which the caller joins a queue under this discipline.
    fn ticket(&self, state: &mut State, seniority: Ticket) -> Ticket {
        match self.discipline {
            Discipline::FifoMesa => seniority,
            Discipline::Mesa | Discipline::Hoare => state.tickets.by_priority(),
        }
    }

    /// Gets the caller inside, by way of the entry queue if need be. False means that time ran out.
    fn acquire(&self, state: &mut StateGuard<'_>, ticket: Ticket, deadline: Deadline) -> bool {
        loop {
            state.woken.take_if(|woken| *woken == ticket);
            if !state.occupied {
                state.occupied = true;
                return true;
            }
            if deadline.has_passed() {
                return false;
            }
            let event = enqueue(&mut state.entry, ticket);
            sleep(state, &event, deadline);
            if !state.entry.withdraw(ticket) && self.hands_off() {
                return true;
            }
        }
    }

    /// Hands the monitor to the next thread, or under Mesa frees it and wakes a thread to try.
    fn release(&self, state: &mut State) {
        let next = if self.hands_off() {
            state.urgent.pop_last().or_else(|| state.entry.pop_first())
        } else {
            state.next_to_wake()
        };
        state.occupied = next.is_some() && self.hands_off();
        if let Some(next) = next {
            next.handle.notify();
        }
    }

    /// Signals the waiter at `ticket`, unless it has timed out.
    fn resume(&self, state: &mut StateGuard<'_>, condition: Condition, ticket: Ticket) -> bool {
        if self.discipline != Discipline::Hoare {
            // It could not get in yet, so it changes queues without waking.
            let waiter = state.queue_for(condition).remove(ticket);
            return waiter.map(|waiter| state.entry.insert(waiter)).is_some();
        }
        if !state.queue_for(condition).contains(ticket) {
            return false;
        }
        let mine = state.tickets.by_arrival();
        let event = enqueue(&mut state.urgent, mine);
        let outside = AbortOnUnwind;
        let waiter = state.queue_for(condition).remove(ticket).expect("it was there just now");
        waiter.handle.notify();
        sleep(state, &event, Deadline::Never);
        outside.disarm();
        true
    }
}

/// Adds the calling thread to `queue`, and returns the event that it is to wait on.
fn enqueue(queue: &mut Queue, ticket: Ticket) -> Arc<Event> {
    let event = Arc::new(Event::new());
    queue.insert(Waiter { ticket, handle: Arc::clone(&event) });
    event
}

/// Unlocks `state` until `event` is notified or the deadline passes.
fn sleep(state: &mut StateGuard<'_>, event: &Event, mut deadline: Deadline) {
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
