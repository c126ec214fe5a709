//! The scheduler's share in the start and the end of a green thread.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Release, SeqCst};

use super::current::{can_switch, with_worker};
use super::leave::{may_leave, nap_until, yield_now};
use super::level::Level;
use super::policy::{self, Outgoing};
use super::remote::flag;
use super::worker::Worker;
use super::{Scheduler, enqueue, suspend, switch, trace, woken};
use crate::metrics::{self, Counter, EXTERNAL};
use crate::stack::SizeClass;
use crate::sync::PreemptionOff;
use crate::sys::{self, process};
use crate::task::thread_stack::FreeStack;
use crate::task::{Claim, Green, Local, NoPreempt, Runnable, State, Task, TaskRef, stack_pool};
use crate::tuning::{LONGEST_RECALL, SPAWN_BACKLOG, SPAWN_BACKLOG_WAIT};

impl Scheduler {
    /// Secures a stack for a thread. This is the only step of a spawn that can fail.
    #[inline]
    pub(crate) fn reserve_stack(&self, size: Option<usize>) -> io::Result<FreeStack> {
        if !self.is_in_this_process() {
            return Err(process::forked_error());
        }
        let class = size.map_or(Ok(self.default_stack), SizeClass::fitting)?;
        match take_free_stack(class) {
            Some(stack) => stack.clean(),
            None => self.reserve_stack_slowly(class),
        }
    }

    #[cold]
    fn reserve_stack_slowly(&self, class: SizeClass) -> io::Result<FreeStack> {
        let backlog = self.global.spawned.len();
        let is_woken = with_worker(|worker| worker.policy().woken.is_in_use()) == Some(true);
        let has_backlog = |worker: &Worker| worker.queue().spawned().len() >= SPAWN_BACKLOG;
        // A woken thread would lose its place to them, and has only a quantum anyway.
        if !is_woken && with_worker(has_backlog) == Some(true) {
            if can_switch() && !Local::get().has_hint() {
                yield_now();
            }
        } else if backlog > 0 && backlog.is_multiple_of(SPAWN_BACKLOG) && !can_switch() {
            sys::sleep_until(sys::now() + SPAWN_BACKLOG_WAIT);
        }
        // Every spawn in the process would wait for a thread that is preempted under the locks there.
        let make = || Local::get().with_hint(|| FreeStack::make(class));
        take_free_stack(class)
            .map_or_else(make, FreeStack::clean)
            .or_else(|error| self.recall_free_stack(class).ok_or(error)?.clean())
    }

    /// Before a spawn is refused: has the workers return their free stacks, at their next switch.
    #[cold]
    fn recall_free_stack(&self, class: SizeClass) -> Option<FreeStack> {
        let give_up = sys::now() + LONGEST_RECALL;
        self.awake_workers().for_each(|worker| worker.set_flag(flag::FLUSH));
        loop {
            let is_last_try = sys::now() >= give_up
                || self.awake_workers().all(|worker| worker.flags() & flag::FLUSH == 0);
            let stack = take_free_stack(class);
            if stack.is_some() || is_last_try {
                return stack;
            }
            // Another spawn may be waiting for this very worker.
            let until = sys::now() + SPAWN_BACKLOG_WAIT;
            if may_leave() { nap_until(until) } else { sys::sleep_until(until) }
        }
    }

    /// Starts the thread of `task` in `main`.
    ///
    /// # Safety
    /// `task` must be new, and unknown to other threads. `main` must call [`begin_thread`] first and
    /// [`finish_thread`] last.
    #[inline]
    pub(crate) unsafe fn launch(
        &self,
        stack: FreeStack,
        task: TaskRef,
        main: unsafe extern "C" fn() -> !,
    ) {
        let guard = NoPreempt::new();
        // SAFETY: nobody else knows the task, so it is ours. Its stack keeps it alive from here on,
        // and the pool does not free this scheduler before the thread has finished.
        let (thread, last_task) = unsafe {
            task.green.context().begin_in(main);
            task.green.set_scheduler(ptr::from_ref(self).cast(), self.process);
            (Runnable::new(task.as_ptr(), State::New), stack.assign(task, &guard))
        };
        // After its stack has it, where whoever cancels the runtime looks next.
        if self.is_cancelled.load(SeqCst) {
            thread.cancellation.mark_with_runtime();
        }
        if metrics::is_tracing() {
            trace::spawn(&thread, &guard);
        }
        match Worker::current(&guard) {
            Some(worker) if woken::admits_child(worker, &thread) => {
                worker.metrics().count(Counter::Spawns);
                worker.remote().spawned.raise();
                woken::queue_child(worker, thread);
            }
            Some(worker) if enqueue::can_keep(worker, &thread) => {
                worker.metrics().count(Counter::Spawns);
                worker.remote().spawned.raise();
                worker.queue().push_spawned([thread], &guard);
                enqueue::offer_work(worker);
            }
            _ => self.launch_globally(thread, &guard),
        }
        drop(guard);
        // This may free it, which needs preemption on.
        drop(last_task);
    }

    /// Launches a thread that keeps its block until [`detach`], and returns its `pthread_t`.
    ///
    /// # Safety
    /// As for [`Scheduler::launch`].
    pub(crate) unsafe fn launch_joinable(
        &'static self,
        mut stack: FreeStack,
        task: TaskRef,
        main: unsafe extern "C" fn() -> !,
    ) -> libc::pthread_t {
        let block = stack.prepare_block();
        task.green.make_joinable();
        // SAFETY: nobody else knows the task or uses the block.
        unsafe {
            task.green.context().set_stack(block.stack_top(), block.thread_pointer());
            (*(Local::get().address_under(block.thread_pointer()) as *const Local))
                .begin(task.as_ptr());
            self.launch(stack, task, main);
        }
        block.pthread()
    }

    #[inline(never)]
    fn launch_globally(&self, thread: Runnable, guard: &PreemptionOff) {
        self.external.spawned.fetch_add(1, Release);
        EXTERNAL.count_shared(Counter::Spawns);
        let is_outside =
            || Worker::current(guard).is_none_or(|worker| !ptr::eq(worker.scheduler(), self));
        match Level::of(&thread) {
            Level::Normal if is_outside() => {
                self.global.spawned.extend([thread], 0, guard);
                self.find_worker_for(Level::Woken, guard);
            }
            other => self.inject(thread, other, guard),
        }
    }
}

#[inline]
fn take_free_stack(class: SizeClass) -> Option<FreeStack> {
    let guard = NoPreempt::new();
    match Worker::current(&guard) {
        Some(worker) => worker.stacks().take(class, &guard),
        None => stack_pool::take_shared(class, &guard),
    }
}

/// Lets the stack of `task` be reused once the thread has finished.
///
/// # Safety
/// It must come from [`Scheduler::launch_joinable`] in this process, and be detached only once.
pub(crate) unsafe fn detach(task: NonNull<Task>) {
    let guard = NoPreempt::new();
    // SAFETY: the claim is ours and keeps the task, and such a thread's scheduler is static.
    let (scheduler, stack) = unsafe {
        (&*task.as_ref().green.scheduler().cast::<Scheduler>(), Green::give_up(task, Claim::Joiner))
    };
    match (stack, Worker::current(&guard)) {
        (Some(stack), Some(worker)) => worker.stacks().put(stack, &guard),
        (Some(stack), None) => {
            stack_pool::put_shared(stack, &guard);
            scheduler.pool.report_free_stacks();
        }
        (None, _) => {}
    }
}

/// Finishes the first switch to a thread, and turns preemption on.
///
/// # Safety
/// It must be the first thing that a green thread does.
#[inline]
pub(crate) unsafe fn begin_thread() {
    // An adopted thread has had its stack since the spawn.
    suspend::wait_while_suspended(Local::get());
    // SAFETY: a thread begins with one guard, made on its behalf, just after a switch.
    unsafe { switch::finish_switch(Worker::of(&NoPreempt::adopt())) }
}

/// Gives up the calling green thread's stack for good.
///
/// # Safety
/// Nothing on the stack, or in the thread's thread-locals, may be used again.
pub(crate) unsafe fn finish_thread(guard: NoPreempt) -> ! {
    // In a forked child there is no worker to return to.
    let Some(worker) = Worker::current(&guard) else { sys::exit_os_thread() };
    // A `longjmp` out of a hook may have left requests blocked.
    worker.remote().preempt.unblock();
    let next = policy::pick(worker, Level::Lowest, Outgoing::Finishes);
    // SAFETY: the stack is not used again.
    unsafe { switch::exit(guard, next) }
}
