//! The state that a thread shares with its handle.

use std::rc::Rc;

use loom::cell::Cell;

use crate::join_state::{JoinState, Stage};
use crate::{check, spawn};

#[test]
fn a_handle_that_is_left_pending_is_woken_and_each_waker_goes_once() {
    for is_dropped in [false, true] {
        check(4, move || {
            let shared = Rc::new((JoinState::new(), Cell::new(None)));
            let thread = spawn(&shared, |(state, waker)| {
                (state.end(Stage::Returned) == Stage::Awaited).then(|| waker.take().unwrap())
            });
            let (state, waker) = &*shared;
            let poll = |&number: &u8| {
                state.leave_waker(
                    || assert!(waker.take().is_some()),
                    || assert!(waker.replace(Some(number)).is_none()),
                )
            };
            let is_pending = [1, 2].iter().all(poll);
            let is_taken_back =
                is_pending && is_dropped && state.end(Stage::Detached) == Stage::Awaited;
            assert!(!is_taken_back || waker.take() == Some(2));
            let woken = thread.join().unwrap();
            assert!((!is_pending || is_taken_back || woken == Some(2)) && waker.get().is_none());
        });
    }
}
