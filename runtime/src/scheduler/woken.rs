//! How a worker serves the woken level: threads whose wait a timer, a descriptor or an outside thread
//! ended, and those that were spawned from outside.
//!
//! Their runs are timed. A worker that has served the level for a quantum then pauses it for one, if
//! other threads of normal priority wait.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::admission::smooth;
use super::enqueue;
use super::level::Level;
use super::policy::{Choice, Outgoing};
use super::worker::Worker;
use crate::sys::{self, Nanos};
use crate::task::{Local, Runnable};
use crate::tuning::{BATCH, CHECKPOINTS_PER_QUANTUM};

/// A woken thread's run, and the runs of the threads that it goes on to wake or spawn.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    /// When the woken thread began, and once it has left, when its successors did. They get a quantum
    /// of their own, since the kernel may have taken most of the first.
    began_at: Nanos,
    is_in_first_run: bool,
    /// The running thread has only just begun.
    is_in_child: bool,
    /// The address of the thread that was in the next slot already, and so does not belong.
    interrupted: usize,
    /// How many threads had yet to begin already. `None` if no thread waited, so that its children
    /// are next anyway.
    older_spawned: Option<usize>,
}

/// One worker's account of the time that woken threads take.
#[derive(Default)]
pub(super) struct Budget {
    /// The chain that is running.
    chain: Cell<Option<Chain>>,
    /// Grows while woken threads run, and shrinks while they do not.
    used: Cell<Nanos>,
    updated_at: Cell<Nanos>,
    paused_until: Cell<Nanos>,
    /// A recent time, and the worker's processor time then.
    checkpoint: Cell<(Nanos, Nanos)>,
    last_burst: Cell<Nanos>,
    /// The expected burst of a woken thread's child, which has no past of its own to go by.
    child_burst: Cell<Nanos>,
    /// Threads that were spawned from outside go first in every other quantum.
    spawned_go_first: Cell<bool>,
    /// Before this run, the worker is busy with a batch of those, which later ones need not overtake.
    batch_end: Cell<u64>,
}

impl Budget {
    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.chain.get().is_some()
    }

    pub(super) fn end_batch(&self) {
        self.batch_end.set(0);
    }
}

/// If a woken thread has been running, charges for that. Returns its chain if that may go on.
pub(super) fn end_run(worker: &Worker) -> Option<Chain> {
    let (scheduler, budget) = (worker.scheduler(), &worker.policy().woken);
    let chain = budget.chain.take()?;
    let (now, quantum) = (sys::now(), scheduler.config.quantum());
    let burst = quantum.min(without_kernel_delay(worker, now - chain.began_at));
    budget.last_burst.set(burst);
    Local::get().with_task(|task| scheduler.note_burst(task, burst));
    if chain.is_in_child {
        budget.child_burst.update(|expected| smooth(expected, burst));
    }
    let used = budget.used.get() + (now - budget.updated_at.replace(now));
    budget.used.set(used.min(quantum));
    if used >= quantum {
        budget.paused_until.set(now + quantum);
    }
    worker.remote().protected_until.store(budget.paused_until.get(), Relaxed);
    let began_at = if chain.is_in_first_run { now } else { chain.began_at };
    (now - began_at < quantum).then_some(Chain {
        began_at,
        is_in_first_run: false,
        is_in_child: false,
        ..chain
    })
}

/// A brief thread must not look heavy because the kernel has preempted its worker. The processor's
/// clock takes a system call, so it is read only for long bursts, against a recent checkpoint.
fn without_kernel_delay(worker: &Worker, burst: Nanos) -> Nanos {
    if burst <= worker.scheduler().config.quantum() / CHECKPOINTS_PER_QUANTUM {
        return burst;
    }
    let (_, before) = worker.policy().woken.checkpoint.get();
    // Zero means that the kernel will not say.
    match sys::processor_time(worker.remote().os_thread()) {
        0 => burst,
        time => burst.min(time.saturating_sub(before)),
    }
}

/// A woken thread, if the budget allows.
pub(super) fn take(worker: &Worker, outgoing: Outgoing) -> Option<Choice> {
    if worker.scheduler().global.of(Level::Woken).is_empty() && is_in_batch(worker, outgoing) {
        return None;
    }
    let now = (worker.scheduler().global.waiting(Level::Woken) > 0).then(sys::now)?;
    let paused_until = worker.policy().woken.paused_until.get();
    if now < paused_until {
        return None;
    }
    if paused_until != 0 {
        demote_slow_crowd(worker);
    }
    begin_chain(worker, now)
}

/// Threads from outside that would take slices to begin queue like busy ones, so that those which
/// are spawned later need not wait for them.
fn demote_slow_crowd(worker: &Worker) {
    let (scheduler, guard) = (worker.scheduler(), worker.guard());
    let spawned = &scheduler.global.spawned;
    let work = worker.policy().woken.last_burst.get().saturating_mul(spawned.len() as Nanos);
    if spawned.len() > BATCH && work > scheduler.config.slice {
        scheduler.global.of(Level::Normal).extend(spawned.take(usize::MAX, guard), 0, guard);
    }
}

/// Threads from outside that have nobody to go before are taken many at a time, and not timed.
fn is_in_batch(worker: &Worker, outgoing: Outgoing) -> bool {
    let (scheduler, queue, guard) = (worker.scheduler(), worker.queue(), worker.guard());
    let (global, batch_end) = (&scheduler.global, &worker.policy().woken.batch_end);
    let run = worker.remote().run().number();
    if !outgoing.stays_ready()
        && queue.len() + global.waiting(Level::Normal) + global.waiting(Level::Expired) == 0
        && !global.spawned.is_empty()
    {
        queue.push_spawned(global.spawned.take(scheduler.share_of(&global.spawned), guard), guard);
        enqueue::report_if_blocked(worker);
        batch_end.set(run + queue.len() as u64);
    }
    run < batch_end.get()
}

/// For a worker that has no other thread of normal priority to run.
pub(super) fn take_beyond_budget(worker: &Worker) -> Option<Choice> {
    let now = (worker.scheduler().global.waiting(Level::Woken) > 0).then(sys::now)?;
    worker.policy().woken.used.set(0);
    begin_chain(worker, now)
}

/// For a worker that must run a woken thread, although more urgent ones wait.
pub(super) fn take_out_of_order(worker: &Worker) -> Option<Runnable> {
    worker.policy().woken.spawned_go_first.update(|first| !first);
    pop(worker)
}

fn pop(worker: &Worker) -> Option<Runnable> {
    let global = &worker.scheduler().global;
    let mut queues = [global.of(Level::Woken), &global.spawned];
    if worker.policy().woken.spawned_go_first.get() {
        queues.reverse();
    }
    queues.into_iter().find_map(|queue| queue.pop(worker.guard()))
}

fn begin_chain(worker: &Worker, now: Nanos) -> Option<Choice> {
    let (queue, budget) = (worker.queue(), &worker.policy().woken);
    if budget.paused_until.take() != 0 {
        budget.spawned_go_first.update(|first| !first);
    }
    let thread = pop(worker)?;
    budget.used.update(|used| used.saturating_sub(now - budget.updated_at.replace(now)));
    if now - budget.checkpoint.get().0
        > worker.scheduler().config.quantum() / CHECKPOINTS_PER_QUANTUM
    {
        budget.checkpoint.set((now, sys::processor_time(worker.remote().os_thread())));
    }
    let older_spawned = (queue.len() > 0).then(|| queue.spawned().len());
    let interrupted = queue.next_address();
    let chain = Chain {
        began_at: now,
        is_in_first_run: true,
        is_in_child: false,
        interrupted,
        older_spawned,
    };
    Some(run(worker, thread, chain))
}

/// The thread that `chain` has woken or spawned last, if the level has room for it.
pub(super) fn continue_chain(worker: &Worker, chain: Chain) -> Option<Choice> {
    let (scheduler, queue) = (worker.scheduler(), worker.queue());
    if !scheduler.has_room_for(worker.policy().woken.updated_at.get() - chain.began_at, 0) {
        return None;
    }
    if queue.next_address() != chain.interrupted
        && let Some(next) = queue.take_next()
    {
        if !scheduler.has_room_for(scheduler.expected_burst(&next), 0) {
            enqueue::push_next(worker, next);
            return None;
        }
        return Some(run(worker, next, Chain { interrupted: 0, ..chain }));
    }
    chain.older_spawned.filter(|&older| queue.spawned().len() > older)?;
    let child_burst = &worker.policy().woken.child_burst;
    if !scheduler.has_room_for(child_burst.get(), 0) {
        child_burst.update(|expected| smooth(expected, 0));
        return None;
    }
    queue
        .spawned()
        .pop_newest(worker.guard())
        .map(|child| run(worker, child, Chain { is_in_child: true, ..chain }))
}

fn run(worker: &Worker, thread: Runnable, chain: Chain) -> Choice {
    worker.policy().woken.chain.set(Some(chain));
    let until = chain.began_at + worker.scheduler().config.quantum();
    worker.remote().protected_until.store(until, Relaxed);
    Choice::of(thread, Level::Woken)
}
