//! Waits on an [`Event`] in whichever way suits the caller: explored, green or OS thread.

use std::time::Duration;

use super::os_sleep::sleep_os_thread;
use crate::scheduler;
use crate::sys::{AT_ONCE, NEVER, Nanos};
use crate::task::cancel::Until;
use crate::task::step::{self, deadline_after};
use crate::task::{Event, NoPreempt};

/// Waits until `event` is notified (true), or `deadline` passes.
#[inline]
pub(crate) fn block(event: &Event, deadline: Nanos) -> bool {
    if event.is_notified() || deadline == AT_ONCE {
        event.is_notified()
    } else if let Some(is_notified) = step::with(|hook| hook.block(event, deadline)) {
        is_notified
    } else if scheduler::can_switch() {
        scheduler::park(event, deadline)
    } else {
        sleep_os_thread(event, deadline)
    }
}

impl Event {
    /// Waits until the event is notified.
    #[inline]
    pub fn wait(&self) {
        while !block(self, NEVER) {}
    }

    /// Waits until the event is notified (true), or for about `timeout`.
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        block(self, deadline_after(timeout))
    }

    /// The same, but also only until the thread is cancelled or its own deadline passes.
    pub fn wait_cancellably(&self, timeout: Duration) -> bool {
        Until::cancelled_or(deadline_after(timeout)).wait(self, |deadline| block(self, deadline))
    }

    /// Ends the wait. The waiter may free the event as soon as it sees that, during this call.
    #[inline]
    pub fn notify(&self) {
        scheduler::notify(self, &NoPreempt::new());
    }
}
