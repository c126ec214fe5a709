//! Puts an OS thread to sleep on a [`Parker`], and wakes it.

use crate::parker::Parker;
use crate::sys::{self, NEVER, Nanos};

/// Blocks the OS thread until the open `parker` is closed (true) or `deadline` passes (false).
pub(crate) fn sleep_on(parker: &Parker, deadline: Nanos) -> bool {
    if parker.commit_os() {
        while !parker.is_closed() && (deadline == NEVER || sys::now() < deadline) {
            sys::futex_wait(parker.word(), Parker::OS_ASLEEP, deadline);
        }
    }
    parker.conclude()
}

/// Wakes one of the runtime's own OS threads. A ring is kept until it is heard, and ringing is
/// safe in a signal handler.
#[cfg(green)]
pub(crate) struct Bell(Parker);

#[cfg(green)]
impl Bell {
    pub(crate) fn new() -> Bell {
        Bell(Parker::opened())
    }

    pub(crate) fn ring(&self) {
        if self.0.close() == crate::parker::Found::Os {
            sys::futex_wake(self.0.word());
        }
    }

    /// Sleeps until the bell rings (true) or `deadline` passes. One thread at a time may wait.
    pub(crate) fn wait(&self, deadline: Nanos) -> bool {
        self.wait_by(sleep_on, deadline)
    }

    /// The same, with something that does as [`sleep_on`] does.
    pub(crate) fn wait_by(&self, sleep: fn(&Parker, Nanos) -> bool, deadline: Nanos) -> bool {
        sleep(&self.0, deadline);
        self.0.open()
    }
}
