//! Runs a future on the calling thread.

#![forbid(unsafe_code)]

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::task::Event;
use crate::task::step::{StepKind, step_at};
use crate::task::wait_reason::{WaitClass, WaitKind, with_wait_reason};

/// Not the thread's token, which the future's own code may consume.
#[derive(Default)]
struct Wakeup(Event);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        static WAKE: StepKind = StepKind::new("wakes a future", "");
        step_at(&WAKE, 0, None);
        self.0.notify();
    }
}

/// Runs `future` to its end. While that waits, only the calling thread parks.
///
/// It brings no reactor, so a future that needs tokio's must be inside that runtime's `enter`. A cancel
/// does not end the wait.
///
/// ```
/// use fescue::thread;
///
/// let both = async { thread::spawn(|| 1).await.unwrap() + thread::spawn(|| 2).await.unwrap() };
/// assert_eq!(fescue::block_on(both), 3);
/// ```
#[track_caller]
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    // Anything may hold the waker, so this is never part of a deadlock.
    static FUTURE: WaitKind = WaitKind { noun: "block_on", class: WaitClass::External };
    let (mut future, wakeup) = (pin!(future.into_future()), Arc::new(Wakeup::default()));
    let waker = Waker::from(Arc::clone(&wakeup));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        with_wait_reason(&FUTURE, 0, None, Some(Location::caller()), || wakeup.0.wait());
        wakeup.0.reset();
    }
}
