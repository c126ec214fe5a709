//! An operation that may wait, as an exploration, a dump and a deadlock report see it.
//!
//! It is one scheduling point, and has a label only on its slow path.

use fescue_runtime::internal::{Holder, StepKind, WaitKind, record_attempt, step, waiting};

use crate::raw::deadline::Deadline;

pub(crate) struct Operation {
    action: StepKind,
    attempt: StepKind,
    awaited: WaitKind,
}

impl Operation {
    /// The verbs say that a thread does it, waits to do it, and tries to do it.
    pub(crate) const fn new(noun: &'static str, [does, waits, tries]: [&'static str; 3]) -> Self {
        Self {
            action: StepKind::new(does, noun).or(waits),
            attempt: StepKind::read_only(tries, noun),
            awaited: WaitKind::new(noun),
        }
    }

    pub(crate) const fn locking(noun: &'static str) -> Self {
        Self::new(noun, ["locks", "waits to lock", "tries to lock"])
    }

    pub(crate) const fn taking(noun: &'static str) -> Self {
        Self::new(noun, ["takes from", "waits to take from", "tries to take from"])
    }

    #[inline]
    pub(crate) fn action_until(&self, deadline: Deadline) -> &StepKind {
        if deadline.is_now() { &self.attempt } else { &self.action }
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
        step(self.action_until(deadline), object);
        let done = fast() || self.wait(object, holder, deadline, slow);
        if deadline.is_now() {
            record_attempt(done);
        }
        done
    }

    /// [`perform`](Self::perform) for a lock, of which success makes the caller the holder.
    #[inline]
    #[track_caller]
    pub(crate) fn claim<T: ?Sized>(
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

    /// Runs `slow` under the operation's label.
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
        waiting(&self.awaited, object, holder, || slow(&mut deadline))
    }
}
