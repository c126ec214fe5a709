//! Starts a thread on whichever back end its runtime has.

use std::io;
use std::panic::Location;
use std::ptr::NonNull;

use super::packet::Packet;
use super::scope_data::ScopeData;
use super::{Builder, JoinHandle};
use crate::backend::{Executor, OsThreads, Target};
use crate::handle::Thread;
use crate::task::step::{StepKind, step_at};
use crate::task::{SpawnOptions, Task, TaskRef};

#[track_caller]
#[inline]
pub(crate) fn expect_spawned<H>(spawned: io::Result<H>) -> H {
    match spawned {
        Ok(handle) => handle,
        Err(error) => panic!("failed to spawn thread: {error}"),
    }
}

/// Starts a thread in `executor`, or else in the caller's, or else in the default one.
///
/// # Safety
/// All that `f` and its result borrow must live until the thread has left its scope, or has ended.
#[inline]
#[track_caller]
pub(crate) unsafe fn launch<F, T>(
    builder: Builder,
    executor: Option<&Executor>,
    scope_data: Option<&ScopeData>,
    f: F,
) -> io::Result<JoinHandle<T>>
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    let Builder { name, stack_size, priority } = builder;
    let name = name.map(String::into_boxed_str);
    if let Some(name) = &name {
        assert!(!name.contains('\0'), "a thread's name may not contain a zero byte");
    }
    let spawned_at = Some(Location::caller());
    // An exploration describes the spawn itself, once it knows the new thread.
    static SPAWN: StepKind = StepKind::new("", "");
    step_at(&SPAWN, 0, spawned_at);
    let scope =
        scope_data.map_or(0, |scope_data| std::ptr::from_ref(scope_data).expose_provenance());
    let options = SpawnOptions { name, id: None, priority, spawned_at, scope };
    let allocate = move || -> [TaskRef; 2] { TaskRef::new(options, Packet::new(f, scope_data)) };
    // SAFETY: each back end runs the packet once, on the new thread, or discards it.
    Executor::with_target(executor, |target| unsafe {
        let (task, os_thread) = match target {
            #[cfg(green)]
            Target::Green(scheduler) => {
                let stack = scheduler.reserve_stack(stack_size)?;
                let [task, scheduled] = allocate();
                super::entry::register_spawn(&task);
                // std takes a lock there, which an exploration could not see.
                let main = match task.name().is_some() && !crate::task::step::is_exploring() {
                    true => super::entry::through_std(&task, Packet::<F, T>::run),
                    false => super::entry::main::<F, T>,
                };
                scheduler.launch(stack, scheduled, main);
                (task, None)
            }
            Target::Os(threads) => {
                let [task, own] = allocate();
                let started = OsThreads::start(threads, own, stack_size, os_main::<F, T>);
                let os_thread = started.inspect_err(|_| Packet::<F, T>::discard(task.as_ptr()))?;
                (task, Some(os_thread))
            }
        };
        let join_cell = TaskRef::payload::<Packet<F, T>>(task.as_ptr()).cast();
        Ok(JoinHandle::new(Thread(task), join_cell, os_thread))
    })
}

/// # Safety
/// `task` must be the calling thread's, and hold a `Packet<F, T>` that has not been run and whose
/// borrows are alive.
unsafe fn os_main<F: FnOnce() -> T, T>(task: NonNull<Task>) {
    // SAFETY: the packet is run only here, and a thread keeps its own task alive. The joiner goes
    // on to wait for the OS thread itself.
    unsafe {
        Packet::<F, T>::run(task);
        task.as_ref().ended.notify();
    }
}
