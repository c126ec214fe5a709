//! How a worker serves the woken level: threads whose wait a timer, a descriptor or an outside thread
//! ended, their children, and those that were spawned from outside.
//!
//! Their runs are timed. A worker that has served the level for a quantum then pauses it for one, if
//! other threads of normal priority wait.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::admission::smooth;
use super::level::Level;
use super::policy::{Choice, Outgoing};
use super::worker::Worker;
use super::{enqueue, outside_spawns};
use crate::sys::{self, Nanos};
use crate::task::{Batch, Local, Runnable, Task};
use crate::tuning::{CHECKPOINTS_PER_QUANTUM, SLICE_PER_OVERTAKING, WOKEN_GENERATIONS};

/// A woken thread's run, and the runs of the threads that it goes on to wake.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    /// When the woken thread began, and once it has left, when its successors did. They get a quantum
    /// of their own, since the kernel may have taken most of the first.
    began_at: Nanos,
    is_first_run: bool,
    /// The address of the thread that was in the next slot already, and so does not belong.
    interrupted: usize,
    /// Zero unless it began with a child, and then that one's.
    generation: u8,
    /// If not, its children are next anyway.
    do_others_wait: bool,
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
    child_burst: Cell<Option<Nanos>>,
    /// The number of a slice by the clock, and the bursts of the children that were queued in it.
    children: Cell<(u64, Nanos)>,
}

impl Budget {
    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.chain.get().is_some()
    }
}

/// If a woken thread has been running, charges for that. Returns its chain if that may go on.
pub(super) fn end_run(worker: &Worker) -> Option<Chain> {
    let (scheduler, budget) = (worker.scheduler(), &worker.policy().woken);
    let chain = budget.chain.take()?;
    let (now, quantum) = (sys::now(), scheduler.config.quantum());
    let burst = quantum.min(without_kernel_delay(worker, now - chain.began_at));
    budget.last_burst.set(burst);
    let is_child = chain.is_first_run && chain.generation > 0;
    if is_child {
        budget.child_burst.update(|expected| Some(smooth(expected.unwrap_or(burst), burst)));
    }
    if Local::get().with_task(|task| scheduler.note_burst(task, burst)) == Some(true)
        && chain.is_first_run
    {
        scheduler.demote_untimed_beyond_room(burst, is_child, worker.guard());
    }
    let used = budget.used.get() + (now - budget.updated_at.replace(now));
    budget.used.set(used.min(quantum));
    if used >= quantum {
        budget.paused_until.set(now + quantum);
    }
    worker.remote().protected_until.store(budget.paused_until.get(), Relaxed);
    let began_at = if chain.is_first_run { now } else { chain.began_at };
    (now - began_at < quantum).then_some(Chain { began_at, is_first_run: false, ..chain })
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

/// Sets the pause by the clock, and not by what this worker has run.
pub(super) fn pause_in_odd_quanta(worker: &Worker, now: Nanos) {
    let quantum = worker.scheduler().config.quantum();
    let number = now / quantum;
    let until = if number.is_multiple_of(2) { 0 } else { (number + 1) * quantum };
    worker.policy().woken.paused_until.set(until);
    worker.remote().protected_until.store(until, Relaxed);
}

/// A woken thread, if the budget allows.
pub(super) fn take(worker: &Worker, outgoing: Outgoing) -> Option<Choice> {
    if worker.scheduler().global.of(Level::Woken).is_empty()
        && outside_spawns::is_in_batch(worker, outgoing)
    {
        return None;
    }
    let now = (worker.scheduler().global.waiting(Level::Woken) > 0).then(sys::now)?;
    let paused_until = worker.policy().woken.paused_until.get();
    if now < paused_until {
        return None;
    }
    if paused_until != 0 {
        outside_spawns::demote_slow_crowd(worker, worker.policy().woken.last_burst.get());
    }
    begin_chain(worker, now)
}

/// For a worker that has no other thread of normal priority to run.
pub(super) fn take_beyond_budget(worker: &Worker) -> Option<Choice> {
    let now = (worker.scheduler().global.waiting(Level::Woken) > 0).then(sys::now)?;
    worker.policy().woken.used.set(0);
    begin_chain(worker, now)
}

/// For a worker that must run a woken thread, although more urgent ones wait.
pub(super) fn take_out_of_order(worker: &Worker) -> Option<Runnable> {
    worker.policy().outside_spawns.change_turn();
    outside_spawns::pop_either(worker).inspect(|thread| thread.green.generation.store(0, Relaxed))
}

fn begin_chain(worker: &Worker, now: Nanos) -> Option<Choice> {
    let (queue, budget) = (worker.queue(), &worker.policy().woken);
    if budget.paused_until.take() != 0 {
        worker.policy().outside_spawns.change_turn();
    }
    let thread = outside_spawns::pop_either(worker)?;
    budget.used.update(|used| used.saturating_sub(now - budget.updated_at.replace(now)));
    if now - budget.checkpoint.get().0
        > worker.scheduler().config.quantum() / CHECKPOINTS_PER_QUANTUM
    {
        budget.checkpoint.set((now, sys::processor_time(worker.remote().os_thread())));
    }
    let do_others_wait = queue.len() > 0 || worker.scheduler().global.most_urgent().is_some();
    let generation = thread.green.generation.load(Relaxed);
    thread.green.generation.store(0, Relaxed);
    let interrupted = queue.next_address();
    let chain =
        Chain { began_at: now, is_first_run: true, interrupted, generation, do_others_wait };
    Some(run(worker, thread, chain))
}

/// The thread that `chain` has woken last, if the level has room for it.
pub(super) fn continue_chain(worker: &Worker, chain: Chain) -> Option<Choice> {
    let (scheduler, queue) = (worker.scheduler(), worker.queue());
    if !scheduler.has_room_for(worker.policy().woken.updated_at.get() - chain.began_at, 0) {
        return None;
    }
    let next = (queue.next_address() != chain.interrupted).then(|| queue.take_next())??;
    if !scheduler.has_room_for(scheduler.expected_burst(&next), 0) {
        enqueue::push_next(worker, next);
        return None;
    }
    Some(run(worker, next, Chain { interrupted: 0, ..chain }))
}

/// Whether `child`, which the running thread is spawning, must be queued as woken. It then keeps that
/// level, whatever becomes of its parent or of this worker.
#[inline]
pub(super) fn admits_child(worker: &Worker, child: &Task) -> bool {
    #[inline(never)]
    fn admit(worker: &Worker, child: &Task, generation: u8) -> bool {
        let scheduler = worker.scheduler();
        if generation > WOKEN_GENERATIONS || !scheduler.owns(child) || !child.has_normal_priority()
        {
            return false;
        }
        let is_admitted = scheduler.reserve_room_for(burst_of_child(worker, child), 0);
        if is_admitted {
            child.green.generation.store(generation, Relaxed);
        }
        is_admitted
    }
    let chain = worker.policy().woken.chain.get();
    chain.is_some_and(|chain| chain.do_others_wait && admit(worker, child, chain.generation + 1))
}

fn burst_of_child(worker: &Worker, child: &Task) -> Nanos {
    worker
        .policy()
        .woken
        .child_burst
        .get()
        .unwrap_or_else(|| worker.scheduler().expected_burst(child))
}

/// Queues a child that has been admitted. It goes first, since its parent has queued already. But only
/// so many do in each slice: a tree of them keeps the queue short, and would pass the others for ever.
#[inline(never)]
pub(super) fn queue_child(worker: &Worker, child: Runnable) {
    let (scheduler, budget, guard) = (worker.scheduler(), &worker.policy().woken, worker.guard());
    let (slice, (last_slice, bursts)) =
        (budget.updated_at.get() / scheduler.config.slice, budget.children.get());
    let before = if slice == last_slice { bursts } else { 0 };
    budget.children.set((slice, before.saturating_add(burst_of_child(worker, &child))));
    let (queue, mut batch) = (scheduler.global.of(Level::Woken), Batch::new());
    batch.push(child);
    if before < scheduler.config.slice / SLICE_PER_OVERTAKING {
        queue.prepend(batch, guard);
    } else {
        queue.extend(batch, 0, guard);
    }
    scheduler.find_worker_for(Level::Woken, guard);
}

fn run(worker: &Worker, thread: Runnable, chain: Chain) -> Choice {
    worker.policy().woken.chain.set(Some(chain));
    let until = chain.began_at + worker.scheduler().config.quantum();
    worker.remote().protected_until.store(until, Relaxed);
    Choice::of(thread, Level::Woken)
}
