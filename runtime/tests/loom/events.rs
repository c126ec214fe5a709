//! The state of an event.

use std::ptr::NonNull;
use std::rc::Rc;

use crate::event_state::{EventState, Source, Waiter};
use crate::{Stack, check, spawn};

type Wait = (EventState<Stack>, Stack);

fn new_wait() -> Rc<Wait> {
    Rc::new((EventState::new(false), Stack::default()))
}

#[test]
fn a_parked_thread_is_resumed_exactly_once_when_wake_and_timeout_race() {
    check(4, || {
        let wait = new_wait();
        let resume = |wait: &Wait, task: NonNull<Stack>| {
            assert_eq!(task, NonNull::from(&wait.1));
            wait.1.touch();
        };
        let waker = spawn(&wait, move |wait| match wait.0.notify(Source::Peer) {
            Waiter::Green(task) => Some(task).map(|task| resume(wait, task)),
            _ => None,
        });
        let timer = spawn(&wait, move |wait| match wait.0.expire() {
            Waiter::Green(task) => Some(task).map(|task| resume(wait, task)),
            _ => None,
        });
        wait.1.touch();
        let by_itself = wait.0.commit_green(NonNull::from(&wait.1)).err().map(drop);
        let resumers = [by_itself, waker.join().unwrap(), timer.join().unwrap()];
        assert_eq!(resumers.iter().flatten().count(), 1);
        assert!(wait.0.finish_wait());
    });
}

#[test]
fn a_waker_and_a_waiter_that_withdraws_agree_on_what_happened() {
    check(4, || {
        let wait = new_wait();
        let waker = spawn(&wait, |wait| {
            wait.1.touch();
            wait.0.notify(Source::Peer) != Waiter::Nobody
        });
        wait.0.commit_os();
        let woken = wait.0.finish_wait() || wait.0.notify(Source::Outside) == Waiter::Nobody;
        if woken {
            wait.1.touch();
        }
        assert_eq!(waker.join().unwrap(), woken);
    });
}

#[test]
fn a_thread_that_commits_too_late_learns_what_has_ended_its_wait() {
    for source in [Source::Peer, Source::Outside] {
        check(4, move || {
            let wait = new_wait();
            let waker = spawn(&wait, move |wait| wait.0.notify(source) == Waiter::Running);
            let committed = wait.0.commit_green(NonNull::from(&wait.1));
            assert_eq!(committed.err(), waker.join().unwrap().then_some(source));
            assert!(wait.0.is_over() && wait.0.finish_wait() && wait.0.reset());
        });
    }
}
