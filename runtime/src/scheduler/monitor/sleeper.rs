//! What the monitor sleeps on: an event, and while all workers compute, the poller as well.

use super::inbox::Sleeper;
use crate::scheduler::poller::{MONITOR, PollerOwner};
use crate::sys::Nanos;
use crate::sys::epoll::Epoll;
use crate::task::Event;

pub(in crate::scheduler) struct MonitorSleeper {
    event: Event,
    owner: PollerOwner,
    /// The monitor takes no events while it watches, so a worker may sleep in the poller meanwhile.
    /// That is why it is interrupted through an instance of its own.
    pub(in crate::scheduler) interrupter: Epoll,
}

impl Sleeper for MonitorSleeper {
    fn wake(&self) {
        self.event.wake_os_thread();
        if PollerOwner::must_interrupt(MONITOR, || Some(&self.owner)) {
            self.interrupter.interrupt();
        }
    }
}

impl MonitorSleeper {
    pub(in crate::scheduler) fn new() -> MonitorSleeper {
        MonitorSleeper {
            event: Event::new(),
            owner: PollerOwner::new(),
            interrupter: Epoll::default(),
        }
    }

    /// Sleeps until `deadline`, a wake-up, or `watched` has events (true).
    pub(super) fn sleep(&self, deadline: Nanos, watched: Option<&Epoll>) -> bool {
        let Some(watched) = watched else {
            self.event.sleep_and_reset(deadline);
            return false;
        };
        let mut entries = [watched.entry(); 2];
        let sleep = || self.interrupter.wait_with(&mut entries, deadline);
        self.owner.sleep_as(MONITOR, || !self.event.is_notified(), sleep);
        self.event.reset();
        entries[1].revents != 0
    }
}
