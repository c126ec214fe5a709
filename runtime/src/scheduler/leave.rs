//! The three ways in which a green thread leaves its worker for a while: it parks, yields or is
//! preempted. Each ends the process unless the caller [can switch](super::can_switch).

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use super::current::can_switch;
use super::level::Level;
use super::switch::{Reason, SwitchGuard};
use super::worker::Worker;
use super::{policy, steal, timer};
use crate::sys::{self, NEVER, Nanos};
use crate::task::{Event, Local};
use crate::tuning::FUTILE_YIELDS;

/// Parks the calling green thread until `event` is notified (true) or `deadline` passes.
#[inline]
pub(crate) fn park(event: &Event, deadline: Nanos) -> bool {
    let mut guard = SwitchGuard::new();
    if deadline == NEVER {
        let next = policy::pick(guard.worker(), Level::Lowest);
        guard.switch(next, Reason::Parked(event));
    } else {
        park_until(event, deadline, &mut guard);
    }
    drop(guard);
    event.finish_wait()
}

#[inline(never)]
fn park_until(event: &Event, deadline: Nanos, guard: &mut SwitchGuard) {
    timer::with_timer(event, deadline, guard, |guard| {
        let next = policy::pick(guard.worker(), Level::Lowest);
        if next.is_some() {
            guard.worker().leave_timers_to_monitor(deadline);
        }
        Local::get().has_timer.store(true, Relaxed);
        guard.switch(next, Reason::Parked(event));
        Local::get().has_timer.store(false, Relaxed);
    });
}

/// Lets other threads of the same or higher priority run.
pub(crate) fn yield_now() {
    let mut guard = SwitchGuard::new();
    let (worker, level) = (guard.worker(), guard.own_level());
    let next = policy::pick(worker, level.last_peer());
    if next.is_some() || worker.is_replaced() {
        return guard.switch(next, Reason::Yielded);
    }
    renew_run(worker, level);
    if worker.remote().run().number().is_multiple_of(FUTILE_YIELDS)
        && !(level == Level::Normal && steal::steal_backlog(worker))
    {
        sys::yield_processor();
    }
}

/// Ends the calling green thread's run against its will.
pub(super) fn preempt(mut guard: SwitchGuard) {
    let (worker, own) = (guard.worker(), guard.own_level());
    let running = worker.remote().run().level();
    let next = policy::pick(worker, own.last_peer());
    if next.is_none() && !worker.is_replaced() {
        return renew_run(worker, own.last_peer());
    }
    // A thread that only makes way for a higher priority has not used up its slice.
    let is_outranked = next.as_ref().is_some_and(|next| next.level < own);
    let level = if is_outranked && running == Some(own) { own } else { own.last_peer() };
    guard.switch(next, Reason::Preempted(level));
}

/// Carries out a pending preemption, or leaves it pending.
pub(super) fn preempt_if_allowed() {
    if can_switch() && !Local::get().has_hint() {
        preempt(SwitchGuard::new());
    } else {
        Local::get().set_pending(preempt_if_allowed);
    }
}

/// Starts a new run for the thread that is running already.
fn renew_run(worker: &Worker, level: Level) {
    worker.remote().set_run(worker.remote().run().followed_by(Some(level), false));
}
