//! The handshake between the monitor, which requests a preemption by a signal, and the worker.
//!
//! A request names one run, and the handler ignores it if that run has ended. Around a call that a
//! signal would disturb, the worker blocks requests: no signal is sent from then on, and it learns
//! whether an earlier one may still be pending.
//!
//! ```text
//!   OPEN ──► SENDING ◄──► SENT       by the monitor
//!    ▲ └───────► BLOCKED ◄──┘        by the worker
//!    └──────────────┘
//! ```

#![forbid(unsafe_code)]

use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

const OPEN: u8 = 0;
const SENDING: u8 = 1;
/// A signal may be pending. It may also have arrived, or been merged with the program's own.
const SENT: u8 = 2;
const BLOCKED: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Request {
    /// Preempt the running thread.
    Ordinary,
    /// The same, for the sake of a woken thread and before the slice is over.
    ForWoken,
    /// Preempt the thread if it sleeps in a system call, since no spare can replace its worker.
    InSystemCall,
}

/// What the handler made of the last request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// It has not arrived, or could not be carried out there.
    Pending,
    Preempted,
    /// The thread was inside libc, and a request is worth repeating at once.
    InLibc,
    /// The user has asked for the thread to be left alone.
    Hinted,
}

/// What a worker found when it blocked requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Before {
    Quiet,
    SignalMayBePending,
    AlreadyBlocked,
}

pub(crate) struct PreemptState {
    state: AtomicU8,
    /// Whether the last signal has yet to reach the handler.
    is_in_flight: AtomicBool,
    /// The number of the run that the last request was for.
    run: AtomicU64,
    request: AtomicU8,
    /// How often the handler has refused to preempt that run.
    refusals: AtomicU8,
    outcome: AtomicU8,
}

impl PreemptState {
    pub(crate) fn new() -> PreemptState {
        PreemptState {
            state: AtomicU8::new(OPEN),
            is_in_flight: AtomicBool::new(false),
            run: AtomicU64::new(0),
            request: AtomicU8::new(Request::Ordinary as u8),
            refusals: AtomicU8::new(0),
            outcome: AtomicU8::new(Outcome::Pending as u8),
        }
    }

    /// For the monitor: records a request, and has `send` signal it unless requests are blocked.
    ///
    /// Ordinary signals merge while they are pending. Where they would pile up instead, as real-time
    /// ones do, only one is in flight at a time.
    pub(crate) fn request(
        &self,
        request: Request,
        run: u64,
        signals_pile_up: bool,
        send: impl FnOnce() -> bool,
    ) {
        if signals_pile_up && self.is_in_flight() {
            return;
        }
        if self.run.swap(run, Relaxed) != run {
            self.refusals.store(0, Relaxed);
        }
        self.request.store(request as u8, Relaxed);
        self.set_outcome(Outcome::Pending);
        let begin = |state: u8| (state != BLOCKED).then_some(SENDING);
        if self.state.fetch_update(AcqRel, Relaxed, begin).is_ok() {
            self.is_in_flight.store(true, Relaxed);
            if !send() {
                self.is_in_flight.store(false, Relaxed);
            }
            self.state.store(SENT, Release);
        }
    }

    pub(crate) fn outcome(&self) -> Outcome {
        use Outcome::{Hinted, InLibc, Pending, Preempted};
        [Pending, Preempted, InLibc, Hinted][usize::from(self.outcome.load(Relaxed))]
    }

    pub(crate) fn is_in_flight(&self) -> bool {
        self.is_in_flight.load(Relaxed)
    }

    /// For the signal's handler: the request, if it is for `run`.
    pub(crate) fn receive(&self, run: u64) -> Option<Request> {
        self.is_in_flight.store(false, Relaxed);
        self.request_for(run)
    }

    /// The last request, if it was for `run`.
    pub(crate) fn request_for(&self, run: u64) -> Option<Request> {
        use Request::{ForWoken, InSystemCall, Ordinary};
        let request = [Ordinary, ForWoken, InSystemCall][usize::from(self.request.load(Relaxed))];
        self.is_for(run).then_some(request)
    }

    /// For the handler: counts a refusal, unless there have been `most` in this run.
    pub(crate) fn try_refuse(&self, most: u8) -> bool {
        let refusals = self.refusals.load(Relaxed);
        if refusals < most {
            self.refusals.store(refusals + 1, Relaxed);
        }
        refusals < most
    }

    pub(crate) fn set_outcome(&self, outcome: Outcome) {
        self.outcome.store(outcome as u8, Relaxed);
    }

    /// For the worker: blocks requests. `None` while a signal is being sent; the caller tries again.
    pub(crate) fn try_block(&self) -> Option<Before> {
        match self
            .state
            .fetch_update(AcqRel, Acquire, |state| (state != SENDING).then_some(BLOCKED))
            .ok()?
        {
            SENT => Some(Before::SignalMayBePending),
            BLOCKED => Some(Before::AlreadyBlocked),
            _ => Some(Before::Quiet),
        }
    }

    /// For the worker, which should then see whether a request [`is_for`](Self::is_for) its run. If
    /// it misses one, the monitor repeats it.
    #[inline]
    pub(crate) fn unblock(&self) {
        if self.state.load(Relaxed) == BLOCKED {
            self.reset();
        }
    }

    /// For a worker to which no signal is on its way.
    pub(crate) fn reset(&self) {
        self.is_in_flight.store(false, Relaxed);
        self.state.store(OPEN, Release);
    }

    pub(crate) fn is_for(&self, run: u64) -> bool {
        self.run.load(Relaxed) == run
    }
}
