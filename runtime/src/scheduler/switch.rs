//! The one switch point, and the three ways to it: parking, yielding and being preempted.
//!
//! A thread becomes visible to wakers and thieves only after it has left its stack. So it leaves a
//! [`Departure`] with its worker, and whatever runs next carries that out.

use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering;

use super::pick::Choice;
use super::rank::Rank;
use super::timers::{Sleeper, Timers};
use super::wheel::Timer;
use super::worker::Worker;
use super::{can_switch, hold, trace};
use crate::context::{self, Context};
use crate::control::{Runnable, State};
use crate::lane::{self, Count};
use crate::local::{Local, NoPreempt};
use crate::parker::Parker;
use crate::sys::{self, NEVER, Nanos};
use crate::task::Task;

/// A thread that keeps yielding with nobody to yield to waits for something elsewhere. Every so
/// many times, its worker steals, or lets another OS thread have the processor.
const FUTILE_YIELDS: u64 = 16;

#[derive(Clone, Copy)]
pub(super) enum Reason {
    Yielded,
    Postponed,
    /// It goes to the shared queue of this rank.
    Preempted(Rank),
    Parked(NonNull<Parker>),
    Finished,
}

#[derive(Clone, Copy)]
pub(super) struct Departure {
    task: NonNull<Task>,
    reason: Reason,
}

/// Runs `next`, or the worker's own loop, until the caller is continued. The caller is a green
/// thread that leaves for `reason`, or the worker's own loop, which needs none.
#[inline(always)]
pub(super) fn switch(guard: &mut NoPreempt, next: Option<Choice>, reason: Option<Reason>) {
    let (local, worker) = (guard.local(), Worker::of(guard));
    debug_assert!(worker.departure.get().is_none(), "the last switch has not been completed");
    debug_assert_eq!(local.task().is_some(), reason.is_some());
    debug_assert!(reason.is_none() || !guard.is_nested(), "a thread switches inside the runtime");
    worker.departure.set(local.task().zip(reason).map(|(task, reason)| Departure { task, reason }));
    let turn = worker.station.turn();
    worker.station.set_turn(match &next {
        Some(next) => turn.followed_by(Some(next.rank), next.protected),
        None => turn.followed_by(None, false),
    });
    continue_in(guard, next.map(|next| next.thread));
}

/// The half of [`switch`] that is not inlined, so that every thread goes on at one address. Its
/// arguments fit in registers.
#[inline(never)]
fn continue_in(guard: &mut NoPreempt, next: Option<Runnable>) {
    let (local, worker) = (Local::get(), Worker::of(guard));
    if lane::is_tracing() {
        let reason = worker.departure.get().map(|own| own.reason);
        trace::switch(worker, reason, next.as_deref());
    }
    let from: *const Context = match local.task() {
        // SAFETY: it is the calling thread's own task.
        Some(task) => unsafe { &task.as_ref().green.context },
        None => &worker.home,
    };
    let to: *const Context = match next {
        Some(thread) => worker.admit(thread, local),
        None => &worker.home,
    };
    // A tick that was put off was meant for the turn that has just ended.
    local.forgive();
    // SAFETY: we own the stack of `to`: we held its `Runnable`, or it is this worker's own. Nobody
    // can continue `from` until `to` has carried out the departure.
    unsafe { context::switch(from, to) };
    if let Some(task) = local.task() {
        // SAFETY: it is the calling thread's own task.
        hold::wait_for_inspector(unsafe { &task.as_ref().green });
    }
    Worker::of(guard).complete_departure();
}

impl Worker {
    /// Makes `thread` this worker's running thread, and returns its context.
    #[inline(always)]
    fn admit(&self, thread: Runnable, own_local: &Local) -> *const Context {
        thread.green.change(State::Ready, State::Running);
        let task = thread.into_raw();
        // SAFETY: its stack, block and control block are ours, and its `Local` lies as far from its
        // thread pointer as ours does from ours.
        unsafe {
            let context = &task.as_ref().green.context;
            let first_run = context.thread_pointer() == 0;
            if first_run {
                let block = task.as_ref().green.slot().move_in(&self.slots);
                context.settle(block.stack_top(), block.thread_pointer());
            }
            let depth = context::thread_pointer() - ptr::from_ref(own_local) as usize;
            let local = &*((context.thread_pointer() - depth) as *const Local);
            if first_run {
                local.task.store(task.as_ptr(), Ordering::Relaxed);
                local.in_runtime.raise();
            }
            local.worker.store(ptr::from_ref(self).cast_mut().cast(), Ordering::Relaxed);
            context
        }
    }

    #[inline(always)]
    pub(super) fn complete_departure(&self) {
        let Some(Departure { task, reason }) = self.departure.take() else { return };
        // SAFETY: the thread has left its stack, which is ours until we pass it on below. The
        // parker is part of what it waits on, and stays in place until it is continued.
        unsafe {
            match reason {
                Reason::Yielded => {
                    self.lane.count(Count::Yields);
                    self.requeue(Runnable::new(task, State::Running));
                }
                Reason::Postponed => {
                    self.lane.count(Count::Yields);
                    self.keep_postponed(Runnable::new(task, State::Running));
                }
                Reason::Preempted(rank) => {
                    self.lane.count(Count::Preemptions);
                    self.scheduler.submit(Runnable::new(task, State::Running), rank, &self.guard);
                }
                Reason::Parked(parker) => {
                    self.lane.count(Count::Parks);
                    task.as_ref().green.change(State::Running, State::Parked);
                    if !parker.as_ref().commit_green() {
                        self.requeue(Runnable::new(task, State::Parked));
                        self.share_backlog();
                    }
                }
                Reason::Finished => {
                    self.lane.count(Count::Exits);
                    task.as_ref().green.change(State::Running, State::Finished);
                    self.slots.put(task.as_ref().green.slot().vacate(), &self.guard);
                    self.station.finished.raise();
                }
            }
        }
    }

    fn renew_turn(&self, rank: Rank) {
        self.station.set_turn(self.station.turn().followed_by(Some(rank), false));
    }
}

/// Parks the calling green thread until the open `parker` is closed or `deadline` passes. The
/// caller has seen that it [`can_switch`].
#[inline]
pub(crate) fn suspend(parker: &Parker, deadline: Nanos) {
    let mut guard = NoPreempt::new();
    if deadline == NEVER {
        let next = Worker::of(&guard).pick(Rank::Lowest);
        switch(&mut guard, next, Some(Reason::Parked(parker.into())));
    } else {
        suspend_until(parker, deadline, &mut guard);
    }
}

#[inline(never)]
fn suspend_until(parker: &Parker, deadline: Nanos, guard: &mut NoPreempt) {
    let task = guard.local().task().expect("a green thread has a task");
    let timer = Timer::new(deadline, Sleeper { parker: parker.into(), task });
    let worker = Worker::of(guard);
    let timers: *const Timers = worker.timers();
    // SAFETY: nothing below unwinds, so the timer is cancelled before it goes.
    unsafe { worker.timers().start(&timer, guard) };
    let next = worker.pick(Rank::Lowest);
    if next.is_some() {
        worker.hand_timers_to_monitor(deadline);
    }
    guard.local().has_timer.store(true, Ordering::Relaxed);
    switch(guard, next, Some(Reason::Parked(parker.into())));
    guard.local().has_timer.store(false, Ordering::Relaxed);
    // SAFETY: the wheel belongs to our scheduler, which outlives us.
    unsafe { (*timers).cancel(&timer, guard) };
}

#[inline]
pub(super) fn own_rank(guard: &NoPreempt) -> Rank {
    let task = guard.local().task().expect("a green thread has a task");
    // SAFETY: it is the calling thread's own task.
    Rank::of(unsafe { task.as_ref() })
}

/// Lets other threads of the same or higher priority run. The caller has seen that it [`can_switch`].
pub(crate) fn yield_now() {
    let mut guard = NoPreempt::new();
    let (worker, rank) = (Worker::of(&guard), own_rank(&guard));
    let next = worker.pick(rank.last_peer());
    if next.is_some() || worker.surplus.get() {
        return switch(&mut guard, next, Some(Reason::Yielded));
    }
    worker.renew_turn(rank);
    if worker.station.turn().count().is_multiple_of(FUTILE_YIELDS)
        && !(rank == Rank::Normal && worker.steal_backlog())
    {
        sys::yield_processor();
    }
}

/// Ends the calling green thread's turn against its will.
pub(super) fn give_way(guard: &mut NoPreempt) {
    let (worker, own) = (Worker::of(guard), own_rank(guard));
    let running = worker.station.turn().rank();
    let next = worker.pick(own.last_peer());
    if next.is_none() && !worker.surplus.get() {
        return worker.renew_turn(own.last_peer());
    }
    // A thread that only makes way for a higher priority has not used up its slice.
    let is_outranked = next.as_ref().is_some_and(|next| next.rank < own);
    let rank = if is_outranked && running == Some(own) { own } else { own.last_peer() };
    switch(guard, next, Some(Reason::Preempted(rank)));
}

/// Takes a tick that was put off, or puts it off again.
pub(super) fn give_way_if_allowed() {
    let local = Local::get();
    if can_switch() && local.hints.get() == 0 {
        give_way(&mut NoPreempt::new());
    } else {
        local.owe(give_way_if_allowed);
    }
}
