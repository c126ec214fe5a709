//! One thread as an inspector finds it.

use std::sync::atomic::AtomicUsize;

use super::wait_reason::WaitSnapshot;
use crate::task::{TaskRef, ThreadId};

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ThreadState {
    /// It is on a worker, which may be blocked in the kernel.
    Running,
    /// It waits for a worker.
    Ready,
    /// It waits for something else.
    Parked,
}

#[derive(Clone)]
pub(crate) struct Snapshot {
    /// `None` for an OS thread that has never needed one.
    pub(crate) task: Option<TaskRef>,
    /// For such a thread, its id, and std's handle if that has its name.
    pub(crate) identity: Option<(ThreadId, Option<std::thread::Thread>)>,
    /// The address of the thread's `Local`; zero before it has begun.
    pub(crate) address: usize,
    /// The number of its `std::thread::ThreadId`, if known.
    pub(crate) std_id: Option<u64>,
    pub(crate) is_green: bool,
    pub(crate) state: ThreadState,
    pub(crate) wait: Option<WaitSnapshot>,
    pub(crate) has_timeout: bool,
}

/// The address of the `Local` of the thread that loaded the program, where that is known.
pub(crate) static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);
