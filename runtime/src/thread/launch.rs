//! Starts a thread on whichever back end its runtime has.

use std::io;
use std::panic::Location;
use std::ptr::NonNull;

use super::join::wake_joiner;
use super::packet::{Outbox, Packet};
use super::scope::Crowd;
use super::{Builder, JoinHandle};
use crate::director::{StepKind, step_at};
use crate::identity::Thread;
use crate::local::NoPreempt;
use crate::os_threads::OsThreads;
use crate::runtime::{Runtime, Venue};
use crate::task::{Birth, Task, TaskRef};

#[track_caller]
#[inline]
pub(crate) fn expect_spawned<H>(spawned: io::Result<H>) -> H {
    match spawned {
        Ok(handle) => handle,
        Err(error) => panic!("failed to spawn thread: {error}"),
    }
}

/// Starts a thread in `runtime`, or else in the caller's, or else in the default one.
///
/// # Safety
/// All that `f` and its result borrow must live until the thread has left `crowd`, or has ended.
#[inline]
#[track_caller]
pub(crate) unsafe fn launch<F, T>(
    builder: Builder,
    runtime: Option<&Runtime>,
    crowd: Option<&Crowd>,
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
    // The story tells of the spawn itself, once it knows the new thread.
    static SPAWN: StepKind = StepKind::new("", "");
    step_at(&SPAWN, 0, spawned_at);
    let scope = crowd.map_or(0, |crowd| std::ptr::from_ref(crowd).addr());
    let birth = Birth { name, priority, spawned_at, scope };
    let allocate = move || -> [TaskRef; 2] { TaskRef::new(birth, Packet::new(f, crowd)) };
    // SAFETY: each back end runs the packet once, on the new thread, or discards it.
    Runtime::with_venue(runtime, |venue| unsafe {
        let (task, os_thread) = match venue {
            #[cfg(green)]
            Venue::Green(scheduler) => {
                let vacancy = scheduler.reserve(stack_size)?;
                let [task, tenant] = allocate();
                super::green::introduce(&task);
                scheduler.launch(vacancy, tenant, super::green::main::<F, T>);
                (task, None)
            }
            Venue::Os(threads) => {
                let [task, own] = allocate();
                let started = OsThreads::start(threads, own, stack_size, os_main::<F, T>);
                let os_thread = started.inspect_err(|_| Packet::<F, T>::discard(task.as_ptr()))?;
                (task, Some(os_thread))
            }
        };
        let outbox: NonNull<Outbox<T>> = TaskRef::payload::<Packet<F, T>>(task.as_ptr()).cast();
        Ok(JoinHandle::new(Thread(task), outbox, os_thread))
    })
}

/// # Safety
/// As for [`Packet::run`], on the thread that `task` stands for.
unsafe fn os_main<F: FnOnce() -> T, T>(task: NonNull<Task>) {
    // SAFETY: as the caller promised. The joiner goes on to wait for the OS thread itself.
    unsafe {
        Packet::<F, T>::run(task);
        wake_joiner(task.as_ref(), &NoPreempt::new());
    }
}
