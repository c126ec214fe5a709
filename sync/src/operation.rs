//! An operation that may wait, as an exploration, a dump and a deadlock report see it.
//!
//! It is one step of an exploration. Only its slow path sets a wait reason, which is what dumps and
//! deadlock reports show for a parked thread.

use fescue_runtime::internal::{
    Holder, StepKind, WaitKind, cancel_reason, record_attempt, step, waiting,
};
use fescue_runtime::thread::CancelError;

use crate::raw::deadline::Deadline;

/// For an operation that has waited until [`Deadline::Cancel`].
pub(crate) fn why_cancelled() -> CancelError {
    cancel_reason().expect("nothing else ends that wait")
}

pub(crate) struct Operation {
    blocking: StepKind,
    attempt: StepKind,
    wait_kind: WaitKind,
}

impl Operation {
    /// The verbs say that a thread does it, waits to do it, and tries to do it.
    pub(crate) const fn new(noun: &'static str, [does, waits, tries]: [&'static str; 3]) -> Self {
        Self {
            blocking: StepKind::new(does, noun).or(waits),
            attempt: StepKind::read_only(tries, noun),
            wait_kind: WaitKind::new(noun),
        }
    }

    pub(crate) const fn locking(noun: &'static str) -> Self {
        Self::new(noun, ["locks", "waits to lock", "tries to lock"])
    }

    pub(crate) const fn taking(noun: &'static str) -> Self {
        Self::new(noun, ["takes from", "waits to take from", "tries to take from"])
    }

    /// How an exploration's trace describes the operation: as an attempt if it may not wait.
    #[inline]
    pub(crate) fn step_kind(&self, deadline: Deadline) -> &StepKind {
        if deadline.is_now() { &self.attempt } else { &self.blocking }
    }

    /// Tries `fast` and then `slow`, as one step, and says whether either succeeded.
    #[inline]
    #[track_caller]
    pub(crate) fn perform<T: ?Sized>(
        &self,
        object: *const T,
        holder: Option<&Holder>,
        deadline: Deadline,
        fast: impl FnOnce() -> bool,
        slow: impl FnOnce(&mut Deadline) -> bool,
    ) -> bool {
        step(self.step_kind(deadline), object);
        let done = fast() || self.wait(object, holder, deadline, slow);
        if deadline.is_now() {
            record_attempt(done);
        }
        done
    }

    /// [`perform`](Self::perform) for a lock: on success it records the caller as the holder.
    #[inline]
    #[track_caller]
    pub(crate) fn lock<T: ?Sized>(
        &self,
        lock: *const T,
        holder: &Holder,
        deadline: Deadline,
        fast: impl FnOnce() -> bool,
        slow: impl FnOnce(&mut Deadline) -> bool,
    ) -> bool {
        let locked = self.perform(lock, Some(holder), deadline, fast, slow);
        if locked {
            holder.claim();
        }
        locked
    }

    /// Runs `slow` with this operation as the thread's wait reason.
    #[cold]
    #[track_caller]
    pub(crate) fn wait<T: ?Sized>(
        &self,
        object: *const T,
        holder: Option<&Holder>,
        mut deadline: Deadline,
        slow: impl FnOnce(&mut Deadline) -> bool,
    ) -> bool {
        // A wait that can time out does not depend on the holder.
        let holder = holder.filter(|_| deadline.is_never());
        waiting(&self.wait_kind, object, holder, || slow(&mut deadline))
    }
}
