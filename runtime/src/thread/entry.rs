//! The life of a green thread, from its first instruction to its last.

use std::ptr::NonNull;

use super::packet::Packet;
use crate::sys::{self, StdStart};
use crate::task::{NoPreempt, Task, own_task, step, thread_stack, with_own_task};
use crate::tuning::TRIM_JOINABLE_AFTER;
use crate::{hooks, inspect, metrics, scheduler, tls};

/// Tells the trace and any exploration of a thread that is about to be launched.
#[inline]
pub(super) fn register_spawn(task: &Task) {
    if task.name().is_some() && metrics::is_tracing() {
        inspect::remember_name(task);
    }
    if let Some(hook) = step::with(|hook| hook.spawned(task)) {
        task.inherited_hook.put(hook);
    }
}

/// # Safety
/// Only the scheduler calls it, for a task that holds a `Packet<F, T>`.
pub(super) unsafe extern "C" fn main<F: FnOnce() -> T, T>() -> ! {
    // SAFETY: this is the thread's first code and its last, and its stack keeps the task alive.
    unsafe {
        let task = begin();
        Packet::<F, T>::run(task);
        end(task.as_ref())
    }
}

/// Has a named thread begin through std, which then knows its name. Returns its `main`.
///
/// # Safety
/// `task` must be new and unknown to other threads, and `run` sound to call once on its thread.
#[inline(never)]
pub(super) unsafe fn through_std(
    task: &Task,
    run: unsafe fn(NonNull<Task>),
) -> unsafe extern "C" fn() -> ! {
    hooks::prepare_gate();
    let closure = move || {
        hooks::allow_forks();
        // SAFETY: only that thread runs the closure.
        unsafe { run(own_task()) };
        hooks::hold_off_forks();
    };
    task.green.std_start.set(Some(StdStart::new(task.name(), closure)));
    main_through_std
}

/// # Safety
/// Only the scheduler calls it.
pub(super) unsafe extern "C" fn main_through_std() -> ! {
    // SAFETY: this is the thread's first code and its last, and its stack keeps the task alive.
    unsafe {
        let task = begin().as_ref();
        // An adopted thread has no name yet.
        let began = if task.name().is_some() {
            hooks::hold_off_forks();
            None
        } else {
            Some(sys::now())
        };
        hooks::keeping_first_destructor(|| {
            hooks::learning_name(|| task.green.std_start.take().expect("it has one").run());
            hooks::allow_forks();
        });
        if task.green.is_joinable()
            && began.is_some_and(|began| sys::now() - began > TRIM_JOINABLE_AFTER)
        {
            // It keeps its stack until it is joined, which may be never. Nothing lives far below this frame.
            thread_stack::with_own(|own| own.stack().trim((&raw const began).addr()));
        }
        end(task)
    }
}

/// # Safety
/// It must be the first thing that a green thread does.
unsafe fn begin() -> NonNull<Task> {
    // SAFETY: `main` calls this first.
    unsafe { scheduler::begin_thread() };
    tls::begin_thread();
    if let Some(hook) = with_own_task(|task| task.inherited_hook.take()) {
        step::attach(hook);
    }
    own_task()
}

/// # Safety
/// `task` must be the calling green thread's, whose stack holds nothing that is still used.
unsafe fn end(task: *const Task) -> ! {
    // SAFETY: no user code runs after the destructors, and the stack keeps the task alive.
    unsafe {
        tls::end_thread();
        if let Some(hook) = step::detach() {
            (*task).ended.notify();
            hook.end();
            drop(hook);
            // That may have brought the allocator's state for this thread back to life.
            tls::end_thread();
        }
        let guard = NoPreempt::new();
        scheduler::notify(&(*task).ended, &guard);
        scheduler::finish_thread(guard)
    }
}
