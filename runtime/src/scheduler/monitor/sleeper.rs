//! What the monitor sleeps on: an event, and while all workers compute, the poller as well.

use std::sync::OnceLock;

use nix::errno::Errno;

use super::inbox::Sleeper;
use crate::scheduler::poller::{MONITOR, Poller, PollerOwner};
use crate::sys::Nanos;
use crate::sys::epoll::Interrupter;
use crate::task::Event;

#[derive(Default)]
pub(in crate::scheduler) struct MonitorSleeper {
    event: Event,
    watch: OnceLock<Watch>,
}

/// The monitor takes no events while it watches, so a worker may sleep in the poller meanwhile. That
/// is why it needs an interrupter of its own.
struct Watch {
    owner: PollerOwner,
    interrupter: Interrupter,
}

impl Sleeper for MonitorSleeper {
    fn wake(&self) {
        self.event.wake_os_thread();
        if PollerOwner::must_interrupt(MONITOR, || self.watch.get().map(|watch| &watch.owner)) {
            self.watch.get().inspect(|watch| watch.interrupter.raise());
        }
    }
}

impl MonitorSleeper {
    /// Called along with the making of the poller.
    pub(in crate::scheduler) fn prepare_to_watch(&self) -> Result<(), Errno> {
        // If another thread was first, its watch serves.
        let _ =
            self.watch.set(Watch { owner: PollerOwner::new(), interrupter: Interrupter::new()? });
        Ok(())
    }

    /// Sleeps until `deadline`, a wake-up, or `poller` has events (true).
    pub(super) fn sleep(&self, deadline: Nanos, poller: Option<&Poller>) -> bool {
        let Some((poller, watch)) = poller.zip(self.watch.get()) else {
            self.event.sleep_and_reset(deadline);
            return false;
        };
        let sleep = || poller.watch(&watch.interrupter, deadline);
        let has_events = watch.owner.sleep_as(MONITOR, || !self.event.is_notified(), sleep);
        self.event.reset();
        has_events == Some(true)
    }
}
