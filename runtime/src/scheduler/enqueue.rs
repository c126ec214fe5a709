//! Where a thread goes when it becomes ready, and who is told.
//!
//! A thread stays with the worker that readied it, which needs no fence and no wake-up to be
//! correct: that worker is awake, and the monitor drains its queue if it blocks. Any other goes to
//! the global queue, and a worker is woken or preempted for it.

#![forbid(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::current::usable_worker;
use super::leave::preempt_if_allowed;
use super::level::Level;
use super::remote::{Remote, flag};
use super::worker::Worker;
use super::{Scheduler, pool, trace};
use crate::metrics;
use crate::sync::PreemptionOff;
use crate::sync::event_state::{Source, Waiter};
use crate::sys::AT_ONCE;
use crate::task::{Batch, Event, Local, NoPreempt, Resume, Runnable, State, Task, TaskRef};
use crate::tuning::WIDEST_DEPTH_FIRST_SCOPE;

/// Whether `task` may wait in this worker's own queue, behind the running thread.
#[inline]
pub(super) fn can_keep(worker: &Worker, task: &Task) -> bool {
    worker.scheduler().owns(task)
        && task.has_normal_priority()
        && worker.remote().run().has_normal_priority()
        && worker.remote().flags() & flag::BLOCKED == 0
}

#[inline]
pub(super) fn push_back(worker: &Worker, thread: Runnable) {
    if let Err(thread) = worker.queue().push_back(thread) {
        overflow(worker, thread);
    }
    report_if_blocked(worker);
}

/// Moves the newer half of the ring, and `thread`, to the global queue. What comes from there lands
/// in the older half, so no thread is sent to the back twice.
#[cold]
fn overflow(worker: &Worker, thread: Runnable) {
    worker.scheduler().global.of(Level::Normal).extend(
        worker.queue().take_overflow(thread),
        0,
        worker.guard(),
    );
    worker.scheduler().wake_idle_worker(worker.guard());
}

#[inline]
pub(super) fn push_next(worker: &Worker, thread: Runnable) {
    if let Some(displaced) = worker.queue().put_next(thread) {
        push_back(worker, displaced);
    }
}

/// Queues a thread of this worker's scheduler behind those of its priority.
#[inline]
pub(super) fn requeue(worker: &Worker, thread: Runnable) {
    match Level::of(&thread) {
        Level::Normal => push_back(worker, thread),
        other => worker.scheduler().inject(thread, other, worker.guard()),
    }
}

/// The same, but at the front if its priority is the normal one.
#[inline(never)]
pub(super) fn requeue_next(worker: &Worker, thread: Runnable) {
    if thread.has_normal_priority() {
        push_next(worker, thread);
        report_if_blocked(worker);
    } else {
        requeue(worker, thread);
    }
}

/// Queues a thread of this worker's scheduler behind all of its priority, the expired ones included.
#[cold]
pub(super) fn expire(worker: &Worker, thread: Runnable) {
    let level = Level::of(&thread).last_peer();
    worker.scheduler().inject(thread, level, worker.guard());
}

/// After adding to the worker's queue. The worker may have stalled just before, and been found
/// blocked; then only the monitor serves its queue, and that may have stopped scanning.
#[inline]
pub(super) fn report_if_blocked(worker: &Worker) {
    compiler_fence(SeqCst);
    if worker.remote().flags() & flag::BLOCKED != 0 {
        worker.scheduler().unconfirmed.insert(worker.remote().index);
        worker.scheduler().monitor.resume_scans();
    }
}

/// After adding to the worker's queue: wakes another worker if that is likely to pay.
#[inline]
pub(super) fn offer_work(worker: &Worker) {
    report_if_blocked(worker);
    let scheduler = worker.scheduler();
    if scheduler.idle.might_have_idle_worker() && worker.remote().wants_help() {
        scheduler.wake_helper(worker.remote().index, worker.guard());
    }
}

/// For a thread whose wait `source` ended while it was leaving its worker. It queues as it would
/// have a moment later.
#[cold]
pub(super) fn resume_early(worker: &Worker, thread: Runnable, source: Source) {
    if worker.queue().len() == 0 {
        return requeue(worker, thread);
    } else if source == Source::Peer {
        requeue_next(worker, thread);
        return offer_work(worker);
    }
    let mut due = Batch::new();
    due.push(thread);
    accept_due(worker, due);
}

/// For a worker that has found threads whose timer or descriptor is due, and is about to pick.
pub(super) fn accept_due(worker: &Worker, due: Batch) {
    let scheduler = worker.scheduler();
    if due.is_empty() {
        return;
    }
    if let Some(level) = scheduler.push_due(due, worker.guard()) {
        scheduler.find_worker_for(level, worker.guard());
    }
    let global =
        [Level::Woken, Level::Normal, Level::Expired].map(|level| scheduler.global.waiting(level));
    if worker.queue().len() + global.iter().sum::<usize>() > 1 {
        offer_work(worker);
    }
}

impl Scheduler {
    /// Puts `thread` in the global queue, and finds a worker for it.
    pub(super) fn inject(&self, thread: Runnable, level: Level, guard: &PreemptionOff) {
        self.global.push(thread, level, guard);
        self.find_worker_for(level, guard);
    }

    /// The same, at the level that it is admitted to.
    pub(super) fn inject_woken(&self, thread: Runnable, guard: &PreemptionOff) {
        let level = self.admit(&thread, 0);
        self.inject(thread, level, guard);
    }

    /// Puts threads whose timer or descriptor is due in the global queue. Returns the most urgent
    /// level that it gave for another priority than the normal one.
    pub(super) fn push_due(&self, due: Batch, guard: &PreemptionOff) -> Option<Level> {
        trace::waits_ended(&due, guard);
        let (mut woken, mut count, mut refused, mut other) = (Batch::new(), 0, Batch::new(), None);
        for thread in due {
            match self.admit(&thread, count) {
                Level::Woken => {
                    woken.push(thread);
                    count += 1;
                }
                Level::Normal => refused.push(thread),
                level => {
                    self.global.push(thread, level, guard);
                    other = Some(level.min(other.unwrap_or(level)));
                }
            }
        }
        for (level, threads) in [(Level::Woken, woken), (Level::Normal, refused)] {
            if !threads.is_empty() {
                self.global.of(level).extend(threads, 0, guard);
            }
        }
        other
    }

    /// Wakes a worker for a thread of `level` in the global queue, or has a less urgent one preempted.
    pub(super) fn find_worker_for(&self, level: Level, guard: &PreemptionOff) {
        if self.wake_idle_worker(guard) || !self.config.preemption {
            return;
        }
        if self.idle.has_room() {
            // There is no spare, and the monitor may have to free a blocked worker.
            self.monitor.resume_scans();
        }
        let own = Worker::current(guard).filter(|worker| ptr::eq(worker.scheduler(), self));
        let may_make_way = |worker: &Remote| {
            let is_long = || worker.run().number() <= worker.last_long_run.load(Relaxed);
            worker.run().is_outranked_by(level) || (level == Level::Woken && is_long())
        };
        if own.is_some_and(|worker| worker.remote().run().is_outranked_by(level.last_peer())) {
            Local::get().set_pending(preempt_if_allowed);
        } else if self.awake_workers().any(may_make_way) {
            self.monitor.scan_by(AT_ONCE);
        }
    }

    /// Takes `task` out of whichever locked queue holds it.
    pub(super) fn withdraw(&self, task: &TaskRef, guard: &PreemptionOff) -> Option<Runnable> {
        if task.green.queue().is_null() {
            return None;
        }
        let local = self.awake_workers().map(|worker| worker.queue.spawned());
        self.global
            .locked_queues()
            .chain(local)
            .find(|queue| queue.holds(task))?
            .withdraw(task, guard)
            .inspect(|thread| thread.green.generation.store(0, Relaxed))
    }

    /// Moves the threads of `worker` to the global queue, and finds a worker for the most urgent there.
    pub(super) fn rebalance(&self, worker: &Remote, guard: &PreemptionOff) {
        self.global.push_all(worker.queue.drain(guard), guard);
        if let Some(level) = self.global.most_urgent() {
            self.find_worker_for(level, guard);
        }
    }
}

/// Notifies `event`, and makes the thread that waits on it ready. False if it was notified already.
/// Safe in a signal handler.
#[inline]
pub(crate) fn notify(event: &Event, guard: &NoPreempt) -> bool {
    // The waiter is not known yet, so one of another runtime may take the caller for a peer too.
    let is_peer = usable_worker(guard).is_some_and(|worker| {
        worker.remote().run().has_normal_priority() && !worker.policy().woken.is_in_use()
    });
    match event.set(if is_peer { Source::Peer } else { Source::Outside }) {
        Waiter::Nobody => return false,
        Waiter::Running | Waiter::Os => {}
        Waiter::Green(thread) => resume(thread, guard),
    }
    true
}

/// Ends the wait on `event` as its deadline would.
pub(crate) fn interrupt(event: &Event, guard: &NoPreempt) {
    if let Waiter::Green(thread) = event.interrupt() {
        resume(thread, guard);
    }
}

#[inline]
fn resume(thread: Runnable, guard: &NoPreempt) {
    if metrics::is_tracing() {
        trace::unpark(&thread, guard);
    }
    match usable_worker(guard) {
        Some(worker) if can_keep(worker, &thread) => {
            push_next(worker, thread);
            offer_work(worker);
        }
        _ => resume_globally(thread, guard),
    }
}

#[cold]
fn resume_globally(thread: Runnable, guard: &NoPreempt) {
    struct Inject;
    impl Resume for Inject {
        fn resume(thread: Runnable) {
            let guard = NoPreempt::new();
            trace::wait_ended(&thread, &guard);
            inject_from_anywhere(thread, &guard);
        }
    }
    if thread.stayed_in_parent() {
        // There is no worker for it here.
    } else if guard.is_nested() {
        pool::with_scheduler_of(thread, |scheduler, thread| {
            scheduler.defer_resume::<Inject>(thread)
        });
    } else {
        inject_from_anywhere(thread, guard);
    }
}

pub(super) fn inject_from_anywhere(thread: Runnable, guard: &PreemptionOff) {
    pool::with_scheduler_of(thread, |scheduler, thread| scheduler.inject_woken(thread, guard));
}

/// For a caller about to wait for `task`: has it run next, if it is still queued. That makes
/// fork-join depth-first, on few stacks.
#[inline]
pub(crate) fn run_next(task: &TaskRef) {
    let guard = NoPreempt::new();
    if let Some(worker) = usable_worker(&guard)
        && can_keep(worker, task)
        && let spawned = worker.queue().spawned()
        && let Some(thread) = if spawned.holds(task) {
            spawned.withdraw(task, &guard)
        } else {
            worker.scheduler().withdraw(task, &guard)
        }
    {
        push_next(worker, thread);
    }
}

/// The same for a scope, which names no thread: its next is run ahead of those spawned before it.
#[inline]
pub(crate) fn run_next_of_scope(scope: usize) {
    let guard = NoPreempt::new();
    let is_member = |task: &Task| task.scope.load(Relaxed) == scope;
    if let Some(worker) = usable_worker(&guard)
        && let spawned = worker.queue().spawned()
        && spawned.len() > 1
        && worker.remote().run().has_normal_priority()
        && let Some(thread) = spawned.take_from_last(WIDEST_DEPTH_FIRST_SCOPE, is_member, &guard)
    {
        push_next(worker, thread);
        report_if_blocked(worker);
    }
}

pub(crate) fn on_priority_change(task: &TaskRef) {
    let guard = NoPreempt::new();
    let level = Level::of(task);
    if let Some(worker) = Worker::current(&guard)
        && guard.local().task() == Some(task.as_ptr())
    {
        worker.remote().set_run(worker.remote().run().with_level(level));
        worker.scheduler().rebalance(worker.remote(), &guard);
    } else if !task.stayed_in_parent() {
        pool::while_unfinished(task, &guard, |scheduler| {
            if let Some(thread) = scheduler.withdraw(task, &guard) {
                scheduler.inject(thread, level, &guard);
            } else if task.green.is(State::Ready) && level != Level::Normal {
                // It is in some worker's ring, from which no one thread can be withdrawn.
                scheduler.awake_workers().for_each(|worker| scheduler.rebalance(worker, &guard));
            }
        });
    }
}
