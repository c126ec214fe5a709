//! Where a thread goes when it becomes ready, and who is told.
//!
//! A thread stays with the worker that readied it, which needs no fence and no wake-up to be
//! correct: that worker is awake, and the monitor empties its queues if it blocks. Anything else
//! goes to the shared queues, and a worker is summoned or preempted for it.

use std::ptr::NonNull;
use std::sync::atomic::Ordering;

use super::idle::Status;
use super::queue::Queue;
use super::rank::Rank;
use super::station::{RING_SIZE, Station, notice};
use super::worker::Worker;
use super::{Scheduler, is_orphaned, switch};
use crate::control::{Batch, Runnable, State};
use crate::lane;
use crate::local::{Local, NoPreempt};
use crate::sys::AT_ONCE;
use crate::task::{Task, TaskRef};

impl Worker {
    /// Whether `task` may wait in this worker's own queues, behind the running thread.
    #[inline]
    pub(super) fn can_keep(&self, task: &Task) -> bool {
        self.scheduler.owns(task)
            && task.has_normal_priority()
            && self.station.turn().has_normal_priority()
            && self.station.notices.load(Ordering::Relaxed) & notice::BLOCKED == 0
    }

    #[inline]
    pub(super) fn push_back(&self, thread: Runnable) {
        let task = thread.into_raw();
        if !self.station.ring.push(task) {
            // SAFETY: the ring did not take it.
            self.overflow(unsafe { Runnable::from_raw(task) });
        }
        self.report_if_blocked();
    }

    /// After adding to the worker's queues. It may have stalled in the runtime just before, and been
    /// found blocked there; then only the monitor looks at its queues, and that may be dormant.
    #[inline]
    pub(super) fn report_if_blocked(&self) {
        std::sync::atomic::compiler_fence(Ordering::SeqCst);
        if self.station.notices.load(Ordering::Relaxed) & notice::BLOCKED != 0 {
            std::sync::atomic::fence(Ordering::SeqCst);
            self.scheduler.pager.rouse();
        }
    }

    /// Moves the newer half of the ring, and `thread`, to the shared queue. What comes from there
    /// lands in the older half, so no thread is sent back to queue twice.
    #[cold]
    fn overflow(&self, thread: Runnable) {
        let mut all = Batch::new();
        std::iter::from_fn(|| self.station.pop_ring()).for_each(|one| all.push(one));
        all.push(thread);
        all.by_ref().take(RING_SIZE / 2).for_each(|older| self.push_back(older));
        self.scheduler.shared.of(Rank::Normal).extend(all, 0, &self.guard);
        self.scheduler.summon(&self.guard);
    }

    #[inline]
    fn push_next(&self, thread: Runnable) {
        if let Some(displaced) = self.station.put_next(thread) {
            self.push_back(displaced);
        }
    }

    /// Queues a thread of this worker's scheduler behind those of its priority.
    #[inline]
    pub(super) fn requeue(&self, thread: Runnable) {
        match Rank::of(&thread) {
            Rank::Normal => self.push_back(thread),
            other => self.scheduler.submit(thread, other, &self.guard),
        }
    }

    /// Takes threads that have not begun into the nursery, and says whether there were any.
    pub(super) fn adopt(&self, unstarted: Batch) -> bool {
        let any = !unstarted.is_empty();
        if any {
            self.station.nursery.extend(unstarted, self.station.ring.pushed(), &self.guard);
            self.report_if_blocked();
        }
        any
    }

    /// After adding to the worker's queues: wakes another worker if that is likely to pay.
    #[inline]
    pub(super) fn offer_work(&self) {
        self.report_if_blocked();
        if self.scheduler.idle.might_answer() && self.scheduler.eager.load(Ordering::Relaxed) {
            self.scheduler.summon(&self.guard);
        }
    }

    /// The same, for a worker that is about to run one of the threads itself.
    pub(super) fn share_backlog(&self) {
        if self.station.has_backlog() {
            self.offer_work();
        }
    }
}

impl Scheduler {
    /// Runs `visit` on the scheduler of `thread`, which stays alive even if `thread` then finishes.
    fn visit(thread: Runnable, visit: impl FnOnce(&Scheduler, Runnable)) {
        // SAFETY: a scheduler outlives its unfinished threads, and then waits for its visitors.
        unsafe {
            let scheduler: *const Scheduler = thread.green.scheduler.load(Ordering::Relaxed).cast();
            (*scheduler).outside.visitors.fetch_add(1, Ordering::Relaxed);
            visit(&*scheduler, thread);
            (*scheduler).outside.visitors.fetch_sub(1, Ordering::Release);
        }
    }

    pub(super) fn submit(&self, thread: Runnable, rank: Rank, guard: &NoPreempt) {
        self.shared.push(thread, rank, guard);
        self.call_for(rank, guard);
    }

    /// Finds a worker for a thread of `rank` that is in the shared queues.
    pub(super) fn call_for(&self, rank: Rank, guard: &NoPreempt) {
        if self.summon(guard) {
            return;
        }
        let own_turn = Worker::current(guard)
            .filter(|worker| worker.scheduler.address() == self.address())
            .map(|worker| worker.station.turn());
        let is_outranked = |(_, station): (usize, &Station)| station.turn().gives_way_to(rank);
        if !self.settings.preemption {
        } else if own_turn.is_some_and(|turn| turn.gives_way_to(rank.last_peer())) {
            Local::get().owe(switch::give_way_if_allowed);
        } else if self.stations_that_are(Status::Awake).any(is_outranked) {
            self.pager.call_by(AT_ONCE);
        }
    }
}

/// Makes a parked green thread ready.
///
/// # Safety
/// The caller must have taken the thread's parker out of its committed state.
#[inline]
pub(crate) unsafe fn resume(task: NonNull<Task>, guard: &NoPreempt) {
    // SAFETY: that made the caller the owner of its stack.
    let thread = unsafe { Runnable::new(task, State::Parked) };
    if lane::is_tracing() {
        super::trace::unpark(&thread, guard);
    }
    match Worker::current(guard) {
        Some(worker) if !guard.is_nested() && worker.can_keep(&thread) => {
            worker.push_next(thread);
            worker.offer_work();
        }
        _ => resume_elsewhere(thread, guard),
    }
}

#[cold]
fn resume_elsewhere(thread: Runnable, guard: &NoPreempt) {
    if is_orphaned() {
        return;
    }
    Scheduler::visit(thread, |scheduler, thread| {
        if guard.is_nested() {
            // A signal handler has interrupted the runtime, which may hold any of its locks.
            scheduler.pager.leave_thread(thread);
        } else {
            let rank = Rank::of(&thread);
            scheduler.submit(thread, rank, guard);
        }
    });
}

/// For a caller about to wait for `task`: has it run next, if it is still queued. That makes
/// fork-join depth-first, on few stacks.
#[inline]
pub(crate) fn run_next(task: &TaskRef) {
    let guard = NoPreempt::new();
    if let Some(worker) = Worker::current(&guard)
        && worker.can_keep(task)
        && let is_first = worker.station.nursery.begins_with(task)
        // SAFETY: we hold the task, and its scheduler is our own.
        && let Some(thread) = unsafe { Queue::withdraw(task.as_ptr(), &guard) }
    {
        worker.siblings_first.set(is_first);
        worker.push_next(thread);
    }
}

/// The same for a scope, which names no thread: its next is run ahead of those spawned before it.
#[inline]
pub(crate) fn run_next_of_scope(scope: usize) {
    /// Bounds the search. A wider scope is served in the order of arrival.
    const WIDEST: usize = 16;
    let guard = NoPreempt::new();
    let is_member = |task: &Task| task.scope.load(Ordering::Relaxed) == scope;
    if let Some(worker) = Worker::current(&guard)
        && worker.station.nursery.len() > 1
        && worker.station.turn().has_normal_priority()
        && let Some(thread) = worker.station.nursery.take_from_last(WIDEST, is_member, &guard)
    {
        worker.push_next(thread);
        worker.report_if_blocked();
    }
}

/// Acts on a change in the priority of `task`.
pub(crate) fn reprioritise(task: &TaskRef) {
    let guard = NoPreempt::new();
    let rank = Rank::of(task);
    if let Some(worker) = Worker::current(&guard)
        && guard.local().task() == Some(task.as_ptr())
    {
        worker.station.set_turn(worker.station.turn().with_rank(rank));
        worker.scheduler.rebalance(&worker.station, &guard);
    } else if !is_orphaned() {
        super::crew::while_unfinished(task, &guard, |scheduler| {
            // SAFETY: we hold the task, and its scheduler is being kept alive.
            if let Some(thread) = unsafe { Queue::withdraw(task.as_ptr(), &guard) } {
                scheduler.submit(thread, rank, &guard);
            } else if task.green.is(State::Ready) && rank != Rank::Normal {
                // It is in some worker's ring, from which no one thread can be withdrawn.
                for (_, station) in scheduler.stations_that_are(Status::Awake) {
                    scheduler.rebalance(station, &guard);
                }
            }
        });
    }
}

impl Scheduler {
    /// Moves the threads of `station` to the shared queues, and calls for the most urgent there.
    pub(super) fn rebalance(&self, station: &Station, guard: &NoPreempt) {
        self.shared.sort_in(station.evacuate(guard), guard);
        if let Some(rank) = self.shared.most_urgent() {
            self.call_for(rank, guard);
        }
    }
}
