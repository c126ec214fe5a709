//! Keeps the preemption signal away from a call that it would make fail, or that would inherit it.

#![forbid(unsafe_code)]

use super::state::Before;
use crate::scheduler::current::is_green;
use crate::scheduler::leave::{preempt_if_allowed, return_if_allowed};
use crate::scheduler::remote::flag;
use crate::scheduler::worker::Worker;
use crate::sync::spin::wait_until;
use crate::sys::{self, process, signals};
use crate::task::{Local, Pinned};

/// While this lasts the monitor sends the worker no signal, and the thread stays on that worker.
pub(crate) struct PreemptSignalBlock {
    pinned: Option<Pinned>,
    /// False inside another such guard, which a signal handler may have interrupted.
    is_outermost: bool,
}

impl PreemptSignalBlock {
    /// Costs next to nothing on an OS thread.
    #[inline]
    pub(crate) fn if_on_worker() -> Option<PreemptSignalBlock> {
        (!Local::get().worker().is_null()).then(PreemptSignalBlock::new).flatten()
    }

    /// A child of `vfork` shares our memory but gets no signals, and would never drop the guard.
    pub(crate) fn before_exec() -> Option<PreemptSignalBlock> {
        let is_worker = Worker::under_pinned(&Pinned::new())
            .is_some_and(|worker| sys::thread_id() == worker.remote.os_thread());
        is_worker.then(PreemptSignalBlock::new).flatten()
    }

    fn new() -> Option<PreemptSignalBlock> {
        let pinned = Pinned::new();
        let worker = Worker::under_pinned(&pinned).filter(|_| process::has_green_threads())?;
        let mut before = worker.remote.preempt.try_block();
        if before.is_none() {
            wait_until(|| {
                before = worker.remote.preempt.try_block();
                before.is_some()
            });
        }
        if before == Some(Before::SignalMayBePending) {
            // A signal that is still pending arrives on the way out of this call.
            signals::set_mask(signals::unblock(signals::bit(worker.scheduler.config.signal)));
        }
        Some(PreemptSignalBlock {
            is_outermost: before != Some(Before::AlreadyBlocked),
            pinned: Some(pinned),
        })
    }
}

impl Drop for PreemptSignalBlock {
    fn drop(&mut self) {
        if let Some(pinned) = self.pinned.take()
            && let Some(worker) = Worker::under_pinned(&pinned).filter(|_| self.is_outermost)
        {
            worker.remote.preempt.unblock();
            // Without these, a loop around such a call would keep its worker for ever.
            if is_green() && worker.remote.preempt.is_for(worker.remote.run().number()) {
                Local::get().set_pending(preempt_if_allowed);
            } else if worker.remote.flags() & flag::BLOCKED != 0
                && worker.scheduler.config.preemption
                && worker.scheduler.is_out_of_spares()
                && is_green()
            {
                Local::get().set_pending(return_if_allowed);
            }
        }
        Local::get().run_pending();
    }
}
