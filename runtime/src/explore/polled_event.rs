//! Lets the running thread of a schedule see whether a waiting thread has been notified or cancelled.

use crate::task::Event;

/// The event that a thread waits on. It usually lies on that thread's stack.
pub(super) struct PolledEvent(*const Event);

// SAFETY: it is used only as a shared reference, and an `Event` is `Sync`.
unsafe impl Send for PolledEvent {}

impl PolledEvent {
    /// # Safety
    /// `event` must outlive the result.
    pub(super) unsafe fn new(event: &Event) -> PolledEvent {
        PolledEvent(event)
    }

    pub(super) fn is_over(&self) -> bool {
        // SAFETY: `new` requires that the event outlives `self`.
        unsafe { (*self.0).is_over() }
    }
}
