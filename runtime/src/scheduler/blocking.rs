//! Hand-offs: a blocked worker stops counting as awake, and another takes over its threads.
//!
//! A thread that knows that it is about to block hands its own worker off. The monitor does it for
//! any other.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use super::current::{can_switch, with_current, with_worker};
use super::idle::Status;
use super::leave::may_leave;
use super::preempt::PreemptSignalBlock;
use super::remote::{Remote, flag};
use super::{Scheduler, leave, woken};
use crate::metrics::Counter;
use crate::sync::PreemptionOff;
use crate::sys::{self, Nanos};
use crate::tuning::{
    BLOCKING_MEMORY, FIRST_IO_PAUSE, LONGEST_IO_PAUSE, LONGEST_SCAN_PERIOD, LONGEST_WAIT_FOR_SPARE,
    SPAWNER_SLOW_AFTER,
};

impl Scheduler {
    /// Stops counting `worker`, and moves its threads to the global queue. It wakes nobody.
    pub(super) fn hand_off(&self, worker: &Remote, guard: &PreemptionOff) {
        self.idle.mark_blocked(worker.index, guard);
        worker.set_flag(flag::BLOCKED);
        self.global.push_all(worker.queue.drain(guard), guard);
        self.note_blocking();
    }

    pub(super) fn note_blocking(&self) {
        if self.recent_blocking.load(Relaxed) != BLOCKING_MEMORY {
            self.recent_blocking.store(BLOCKING_MEMORY, Relaxed);
        }
    }

    fn has_sleeper(&self) -> bool {
        self.idle.count(Status::Asleep) > 0
    }
}

/// Whether calls have blocked the workers of the caller's runtime within the last moments.
#[inline]
pub(crate) fn has_blocked_lately() -> bool {
    with_current(|scheduler| scheduler.is_some_and(|own| own.recent_blocking.load(Relaxed) > 0))
}

/// Makes `call` with the caller's worker handed off, and the caller pinned to it. Where no other
/// worker could take over, it is an ordinary call, after which the threads that have waited get a turn.
pub(crate) fn blocking<R>(call: impl FnOnce() -> R) -> R {
    let _call = may_leave().then(|| BlockingCall { handed_off: hand_off_own_worker() });
    call()
}

struct BlockingCall {
    handed_off: Option<PreemptSignalBlock>,
}

fn hand_off_own_worker() -> Option<PreemptSignalBlock> {
    let pinned = PreemptSignalBlock::before_wait()?;
    let has_stand_in = |own: &Scheduler| own.has_sleeper() || !own.is_out_of_spares();
    if !with_current(|own| own.is_some_and(has_stand_in)) {
        return None;
    }
    with_worker(|worker| {
        let (scheduler, guard) = (worker.scheduler(), worker.guard());
        // The time in the call is no part of a woken thread's burst.
        woken::end_run(worker);
        worker.metrics().count(Counter::BlockedWorkers);
        worker.remote().is_in_blocking_call.store(true, Relaxed);
        scheduler.hand_off(worker.remote(), guard);
        if scheduler.has_surplus_work() || scheduler.unowned_poller().is_some() {
            scheduler.wake_idle_worker(guard);
        }
        scheduler.request_spare();
    });
    Some(pinned)
}

impl Drop for BlockingCall {
    fn drop(&mut self) {
        let was_handed_off = self.handed_off.is_some();
        if let Some(_pinned) = self.handed_off.take() {
            with_worker(|worker| worker.remote().is_in_blocking_call.store(false, Relaxed));
        }
        // Not so in a child that the call has forked.
        if can_switch() {
            sys::keeping_errno(|| leave::return_from_call(was_handed_off));
        }
    }
}

impl PreemptSignalBlock {
    /// For a call that may block for long, and from which the thread then cannot be preempted.
    ///
    /// Starting a spare takes the allocator's lock, whose holder may be preempted, and would then need
    /// the very worker that is about to block. So this waits until there is a spare.
    #[inline]
    pub(crate) fn before_wait() -> Option<PreemptSignalBlock> {
        let may_wait = may_leave();
        // First, or the thread could see a spare and then be preempted until that is taken.
        let block = PreemptSignalBlock::if_on_worker();
        with_current(|scheduler| match scheduler {
            Some(own) if may_wait && own.config.preemption && !own.has_sleeper() => {
                wait_for_spare(own, block)
            }
            _ => block,
        })
    }
}

#[cold]
fn wait_for_spare(
    scheduler: &Scheduler,
    mut block: Option<PreemptSignalBlock>,
) -> Option<PreemptSignalBlock> {
    let (mut due_since, mut pause): (Nanos, Nanos) = (sys::now(), FIRST_IO_PAUSE);
    while !scheduler.has_sleeper() && !scheduler.is_out_of_spares() {
        let now = sys::now();
        due_since = due_since.max(scheduler.next_spare_at().min(now));
        let late_by = now - due_since;
        let others_wait = || {
            scheduler.has_surplus_work() || with_worker(|worker| worker.queue().len()) != Some(0)
        };
        scheduler.request_spare();
        if now < scheduler.next_spare_at() && scheduler.idle.awake() > 1 {
            // None is on its way, and this is not the last worker.
            break;
        } else if late_by < SPAWNER_SLOW_AFTER {
            sys::sleep_until(now + pause.min(LONGEST_SCAN_PERIOD));
        } else if late_by < LONGEST_WAIT_FOR_SPARE && others_wait() {
            drop(block);
            leave::nap_until(now + pause);
            block = PreemptSignalBlock::if_on_worker();
        } else {
            // The caller may hold that lock itself.
            break;
        }
        pause = (2 * pause).min(LONGEST_IO_PAUSE);
    }
    block
}
