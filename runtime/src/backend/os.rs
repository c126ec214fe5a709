//! The back end that gives each thread an OS thread of its own.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use crate::config::{Config, check_stack_size};
use crate::sys::process::{Process, forked_error};
use crate::sys::{self, Nanos};
use crate::task::{Task, TaskRef, ThreadId, set_os_thread_task};

/// The threads of one runtime.
pub(crate) struct OsThreads {
    stack_size: usize,
    process: Process,
    live: Mutex<HashMap<ThreadId, TaskRef>>,
    emptied: Condvar,
    /// Whether new threads begin cancelled.
    pub(super) is_cancelled: AtomicBool,
}

/// Counts a thread as live until it is dropped.
struct Membership {
    threads: Arc<OsThreads>,
    id: ThreadId,
}

thread_local! {
    /// The first thread-local that a thread sets, and so the last that it drops.
    static MEMBERSHIP: RefCell<Option<Membership>> = const { RefCell::new(None) };
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut live = self.threads.live();
        live.remove(&self.id);
        if live.is_empty() {
            self.threads.emptied.notify_all();
        }
    }
}

impl OsThreads {
    pub(crate) fn new(config: &Config) -> Arc<OsThreads> {
        Arc::new(OsThreads {
            stack_size: config.stack_size,
            process: Process::current(),
            live: Mutex::default(),
            emptied: Condvar::new(),
            is_cancelled: AtomicBool::new(false),
        })
    }

    /// The runtime that the calling thread was spawned in.
    pub(crate) fn current() -> Option<Arc<OsThreads>> {
        let threads =
            |own: &RefCell<Option<Membership>>| Some(Arc::clone(&own.borrow().as_ref()?.threads));
        MEMBERSHIP.try_with(threads).ok().flatten()
    }

    pub(crate) fn is_forked_child(&self) -> bool {
        !self.process.is_current()
    }

    fn live(&self) -> MutexGuard<'_, HashMap<ThreadId, TaskRef>> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts an OS thread that stands for `task` and calls `main` on it.
    ///
    /// # Safety
    /// It must be sound to call `main(task)` once, on the new thread.
    pub(crate) unsafe fn start(
        threads: &Arc<OsThreads>,
        task: TaskRef,
        stack_size: Option<usize>,
        main: unsafe fn(NonNull<Task>),
    ) -> io::Result<JoinHandle<()>> {
        if threads.is_forked_child() {
            return Err(forked_error());
        }
        let mut builder =
            Builder::new().stack_size(check_stack_size(stack_size.unwrap_or(threads.stack_size))?);
        if let Some(name) = task.name() {
            builder = builder.name(name.into());
        }
        threads.live().insert(task.id(), task.clone());
        if threads.is_cancelled.load(SeqCst) {
            task.cancellation.mark_with_runtime();
        }
        let membership = Membership { threads: Arc::clone(threads), id: task.id() };
        let started = builder.spawn(move || {
            let task = set_os_thread_task(task);
            MEMBERSHIP.set(Some(membership));
            // SAFETY: this thread stands for the task, on which the caller allows the call.
            unsafe { main(task) }
        });
        started.map_err(sys::explain_thread_error)
    }

    /// Waits until every thread has finished (true) or `deadline` passes.
    pub(crate) fn wait_for_threads(&self, deadline: Nanos) -> bool {
        let timeout = Duration::from_nanos(deadline.saturating_sub(sys::now()));
        let any_live = |live: &mut HashMap<ThreadId, TaskRef>| !live.is_empty();
        let waited = self.emptied.wait_timeout_while(self.live(), timeout, any_live);
        waited.unwrap_or_else(PoisonError::into_inner).0.is_empty()
    }

    pub(crate) fn live_threads(&self) -> Vec<TaskRef> {
        self.live().values().cloned().collect()
    }
}
