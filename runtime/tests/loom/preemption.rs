//! The handshake around the preemption signal.

use std::cell::Cell;
use std::rc::Rc;

use crate::preempt_state::{Before, PreemptState, Request};
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::{check, spawn};

const RUN: u64 = 7;

struct Worker {
    state: PreemptState,
    /// The signals that the kernel holds for the worker.
    pending: AtomicUsize,
    most_pending: Cell<usize>,
}

impl Worker {
    fn new() -> Rc<Worker> {
        Rc::new(Worker {
            state: PreemptState::new(),
            pending: 0.into(),
            most_pending: Cell::new(0),
        })
    }

    fn request(&self, signals_pile_up: bool) {
        self.state.request(Request::InSystemCall, RUN, signals_pile_up, || {
            let pending = self.pending.fetch_add(1, Release) + 1;
            self.most_pending.set(self.most_pending.get().max(pending));
            true
        });
    }

    /// What happens on the way out of any system call. Returns whether a handler ran.
    fn take_signals(&self) -> bool {
        let any = self.pending.swap(0, Acquire) > 0;
        if any {
            assert!(self.state.receive(RUN) == Some(Request::InSystemCall));
        }
        any
    }
}

#[test]
fn no_signal_reaches_a_call_around_which_requests_are_blocked() {
    check(4, || {
        let worker = Worker::new();
        let monitor = spawn(&worker, |worker| (0..2).for_each(|_| worker.request(false)));
        if let Some(before) = worker.state.try_block() {
            if before == Before::SignalMayBePending {
                worker.take_signals();
            }
            assert_eq!(worker.state.try_block(), Some(Before::AlreadyBlocked));
            assert!(!worker.take_signals());
            worker.state.unblock();
        }
        monitor.join().unwrap();
    });
}

#[test]
fn a_request_that_was_blocked_is_signalled_when_it_is_repeated() {
    check(4, || {
        let worker = Worker::new();
        let monitor = spawn(&worker, |worker| worker.request(true));
        if let Some(before) = worker.state.try_block() {
            if before == Before::SignalMayBePending {
                worker.take_signals();
            }
            worker.state.unblock();
        }
        monitor.join().unwrap();
        worker.request(true);
        assert!(worker.take_signals());
    });
}

#[test]
fn real_time_signals_do_not_pile_up_and_a_handler_sees_its_request() {
    check(4, || {
        let worker = Worker::new();
        let monitor = spawn(&worker, |worker| (0..3).for_each(|_| worker.request(true)));
        worker.take_signals();
        monitor.join().unwrap();
        assert_eq!(worker.most_pending.get(), 1);
        assert!(worker.state.receive(RUN + 1).is_none());
    });
}
