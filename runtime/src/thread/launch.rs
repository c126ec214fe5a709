//! Starts a thread on whichever back end its runtime has.

use std::io;
use std::ptr::NonNull;

use super::packet::{Outbox, Packet};
use super::scope::Crowd;
use super::{Builder, JoinHandle};
use crate::identity::Thread;
use crate::os_threads::OsThreads;
use crate::runtime::{Runtime, Venue};
use crate::task::TaskRef;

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
    let Builder { name, stack_size, priority }: Builder = builder;
    let name: Option<Box<str>> = name.map(String::into_boxed_str);
    if let Some(name) = &name {
        assert!(!name.contains('\0'), "a thread's name may not contain a zero byte");
    }
    let allocate = move || -> [TaskRef; 2] { TaskRef::new(name, priority, Packet::new(f, crowd)) };
    // SAFETY: each back end runs the packet once, on the new thread, or discards it.
    Runtime::with_venue(runtime, |venue: Venue<'_>| unsafe {
        let (task, os_thread): (TaskRef, Option<std::thread::JoinHandle<()>>) = match venue {
            #[cfg(green)]
            Venue::Green(scheduler) => {
                let vacancy: crate::slot::Vacancy = scheduler.reserve(stack_size)?;
                let [task, tenant]: [TaskRef; 2] = allocate();
                if task.name().is_some() {
                    super::green::name_panics();
                }
                scheduler.launch(vacancy, tenant, super::green::main::<F, T>);
                (task, None)
            }
            Venue::Os(threads) => {
                let [task, own]: [TaskRef; 2] = allocate();
                let started: io::Result<std::thread::JoinHandle<()>> =
                    OsThreads::start(threads, own, stack_size, Packet::<F, T>::run);
                let os_thread: std::thread::JoinHandle<()> =
                    started.inspect_err(|_: &io::Error| Packet::<F, T>::discard(task.as_ptr()))?;
                (task, Some(os_thread))
            }
        };
        let outbox: NonNull<Outbox<T>> = TaskRef::payload::<Packet<F, T>>(task.as_ptr()).cast();
        Ok(JoinHandle::new(Thread(task), outbox, os_thread))
    })
}
