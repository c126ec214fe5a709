//! The three ways in which a green thread leaves its worker for a while: it parks, yields or is
//! preempted. Each ends the process unless the caller [can switch](super::can_switch).

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;

use super::current::can_switch;
use super::level::Level;
use super::policy::{self, Choice, Outgoing};
use super::preempt::Request;
use super::remote::flag;
use super::switch::{Place, Reason, SwitchGuard};
use super::worker::Worker;
use super::{steal, timer};
use crate::sys::{self, NEVER, Nanos};
use crate::task::step::is_exploring;
use crate::task::wait_reason::{SLEEP, with_wait_reason};
use crate::task::{Event, Local};
use crate::tuning::{FUTILE_YIELDS, RETURN_SLACK};

/// Whether the runtime may have the caller leave its worker, in a call that did not ask for that.
#[inline]
pub(super) fn may_leave() -> bool {
    can_switch() && !Local::get().has_hint() && !is_exploring()
}

/// Parks the calling green thread until `deadline`, on the runtime's own behalf.
pub(super) fn nap_until(deadline: Nanos) {
    with_wait_reason(&SLEEP, 0, None, None, || park(&Event::new(), deadline));
}

/// Parks the calling green thread until `event` is notified (true) or `deadline` passes.
#[inline]
pub(crate) fn park(event: &Event, deadline: Nanos) -> bool {
    let mut guard = SwitchGuard::new();
    if deadline == NEVER {
        let next = policy::pick(guard.worker(), Level::Lowest, Outgoing::Waits);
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
        let next = policy::pick(guard.worker(), Level::Lowest, Outgoing::Waits);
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
    let next = policy::pick(worker, level.last_peer(), Outgoing::Yields);
    let is_expired = worker.policy().slices.take_expires_yielder();
    if next.is_some() || worker.is_replaced() {
        return guard
            .switch(next, Reason::Yielded(if is_expired { Place::Expired } else { Place::Back }));
    }
    renew_run(worker, level);
    if worker.remote().run().number().is_multiple_of(FUTILE_YIELDS)
        && !(level == Level::Normal && steal::steal_backlog(worker))
    {
        sys::yield_processor();
    }
}

/// For a thread that is back from a blocking call. It goes on if its worker has its place and no other
/// thread waits, and otherwise queues as a woken one.
pub(super) fn return_from_call(was_handed_off: bool) {
    let mut guard = SwitchGuard::new();
    let (worker, level) = (guard.worker(), guard.own_level());
    let makes_way = if was_handed_off {
        // A preemption may have moved the thread already.
        worker.remote().flags() & flag::BLOCKED != 0
    } else {
        // The monitor cannot preempt a loop of such calls, since it nearly always finds that asleep.
        worker.scheduler().config.preemption
    };
    if !makes_way {
        return;
    }
    Local::get().with_task(|task| worker.scheduler().charge_hand_off(task));
    let slack = worker.scheduler().config.workers as u32 * RETURN_SLACK;
    worker.scheduler().idle.unblock(worker.remote().index, slack, worker.guard());
    let next = policy::pick(worker, level.last_peer(), Outgoing::Waits);
    if next.is_some() || worker.is_replaced() {
        guard.switch(next, Reason::Yielded(Place::Woken));
    } else {
        renew_run(worker, level);
    }
}

/// [`return_from_call`] for a call during which the monitor has found the worker blocked.
pub(super) fn return_if_allowed() {
    if may_leave() {
        sys::keeping_errno(|| return_from_call(true));
    }
}

/// Runs the thread whose task is at `address`, and has the caller run next. False unless that thread
/// is in the next slot, where the caller's wake-up has put it.
pub(crate) fn yield_to(address: usize) -> bool {
    let mut guard = SwitchGuard::new();
    let worker = guard.worker();
    let is_next = worker.queue().next_address() == address;
    let Some(next) = is_next.then(|| worker.queue().take_next()).flatten() else { return false };
    let level = if worker.policy().woken.is_in_use() { Level::Woken } else { Level::Normal };
    guard.switch(Some(Choice::of(next, level)), Reason::Yielded(Place::NextSlot));
    true
}

/// Ends the calling green thread's run against its will.
pub(super) fn preempt(mut guard: SwitchGuard) {
    let (worker, own) = (guard.worker(), guard.own_level());
    let run = worker.remote().run();
    let charge = |has_used_slice: bool| {
        Local::get().with_task(|task| worker.scheduler().charge_preempted(task, has_used_slice))
    };
    // A thread that only makes way for a woken one, or for a higher priority, keeps its level.
    let is_for_woken = worker.remote().preempt.request_for(run.number()) == Some(Request::ForWoken);
    let has_expired = run.level() == Some(Level::Expired);
    let has_time_left = is_for_woken && charge(has_expired) == Some(true);
    // It goes on if another worker has taken the woken thread, unless it has itself gone first.
    let last = if has_time_left && run.level() == Some(Level::Normal) {
        own.min(Level::Woken)
    } else {
        own.last_peer()
    };
    let next = policy::pick(worker, last, Outgoing::IsPreempted);
    let is_outranked = next.as_ref().is_some_and(|next| next.level.last_peer() < own);
    let level = if has_time_left || (is_outranked && !has_expired) { own } else { own.last_peer() };
    if level == Level::Expired {
        charge(true);
    }
    if next.is_none() && !worker.is_replaced() {
        return renew_run(worker, level);
    }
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
