//! How a thread blocked on channels learns that one of its operations has been done for it.
//!
//! All the operations of one wait share a context, which is claimed at most once: by a peer, which
//! then moves a message and completes it, or by its owner when time runs out. That one
//! compare-and-swap decides every race between channels, and between a message and a time-out.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::deadline::Deadline;
use super::spin::SpinWait;
use crate::shim::{self, AtomicU32, Event};

const WAITING: u32 = 0;
const CLAIMED: u32 = 1;
/// Completed: the state is this plus the index of the operation that was done.
const DONE: u32 = 2;

pub(crate) struct WaitContext {
    state: AtomicU32,
    /// Notified after `state` says `DONE`. It orders all that the peer did before the owner goes on.
    event: Event,
    /// Only one thread may wait on an event, so this is neither `Send` nor `Sync`.
    owner_only: PhantomData<*const ()>,
}

impl WaitContext {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { state: AtomicU32::new(WAITING), event: Event::new(), owner_only: PhantomData }
    }

    #[inline]
    pub(crate) fn claim(&self) -> bool {
        self.state.compare_exchange(WAITING, CLAIMED, Relaxed, Relaxed).is_ok()
    }

    /// Notes which operation was done. The owner waits on until the wake-up is delivered.
    ///
    /// # Safety
    ///
    /// `context` is alive, and does not move before it is dropped. The caller claimed it, or is
    /// alone in being able to. The caller holds a lock that the owner must take before it can drop
    /// a context that is not completed.
    #[inline]
    pub(crate) unsafe fn complete(context: *const Self, operation: u32) -> Wakeup {
        // SAFETY: the caller's lock keeps the context alive until this store. After it, `drop` waits
        // for the event to be notified.
        unsafe {
            (*context).state.store(DONE + operation, Relaxed);
            Wakeup(&raw const (*context).event)
        }
    }

    /// The index of the operation that was done, or `None` if none was and now none can be.
    #[inline]
    pub(crate) fn wait(&self, deadline: &mut Deadline) -> Option<u32> {
        // A green thread parks at once: that is cheap, and its peer may need this very worker.
        if !shim::is_green() {
            let mut spin = SpinWait::new();
            while !self.event.is_notified() && spin.spin() {}
        }
        if !deadline.wait_for(&self.event) {
            if self.claim() {
                return None;
            }
            self.event.wait();
        }
        Some(self.state.load(Relaxed) - DONE)
    }
}

impl Drop for WaitContext {
    /// Even an owner that unwinds must outlast a wake-up that is still to be delivered.
    #[inline]
    fn drop(&mut self) {
        if !self.event.is_notified() && self.state.load(Relaxed) >= DONE {
            shim::outside_exploration(|| self.event.wait());
        }
    }
}

/// A pending wake-up, to be delivered once the channel's lock is free.
#[must_use]
pub(crate) struct Wakeup(*const Event);

impl Wakeup {
    pub(crate) const NONE: Self = Self(ptr::null());

    #[inline]
    pub(crate) fn deliver(self) {
        if !self.0.is_null() {
            // SAFETY: the pointer came from `complete`, so the context stays in place until its
            // event is notified. That happens only here, and this consumes the `Wakeup`.
            unsafe { (*self.0).notify() };
        }
    }
}
