//! One thread as an inspector finds it.

use crate::label::Reading;
use crate::task::TaskRef;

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
pub(crate) struct Sighting {
    /// `None` for an OS thread that has never needed one.
    pub(crate) task: Option<TaskRef>,
    /// What [`own_mark`](crate::label::own_mark) is on that thread; zero before it has begun.
    pub(crate) mark: usize,
    pub(crate) is_green: bool,
    pub(crate) state: ThreadState,
    pub(crate) wait: Option<Reading>,
    pub(crate) has_timeout: bool,
}
