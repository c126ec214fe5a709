//! Handles to threads: [`Thread`] and [`current`].

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use crate::scheduler;
use crate::task::step::{StepKind, step};
use crate::task::{Event, NoPreempt, Priority, Task, TaskRef, ThreadId, own_task};

static UNPARK: StepKind = StepKind::new("unparks", "");

/// A handle to a thread, green or not.
///
/// ```
/// use fescue::thread;
///
/// let parser = thread::Builder::new().name("parser".into()).spawn(thread::park)?;
/// assert_eq!(parser.thread().name(), Some("parser"));
/// assert_ne!(parser.thread().id(), thread::current().id());
/// parser.thread().unpark();
/// parser.join().unwrap();
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Thread(pub(crate) TaskRef);

impl UnwindSafe for Thread {}
impl RefUnwindSafe for Thread {}

impl Thread {
    /// The thread's unique id.
    #[must_use]
    pub fn id(&self) -> ThreadId {
        self.0.id()
    }

    /// The name that [`Builder::name`](crate::thread::Builder::name) or std gave the thread.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.0.name()
    }

    /// Makes the thread's token available, which ends its present or next
    /// [`park`](crate::thread::park).
    #[inline]
    #[track_caller]
    pub fn unpark(&self) {
        self.notify(|task| &task.token);
    }

    /// The thread's own priority, without any that a lock's waiters have lent it.
    #[must_use]
    pub fn priority(&self) -> Priority {
        self.0.own_priority().get()
    }

    /// Changes the thread's priority. If it is waiting for a lock, it keeps its place there.
    pub fn set_priority(&self, priority: Priority) {
        if self.0.own_priority().set(priority) {
            scheduler::on_priority_change(&self.0);
        }
    }

    /// Notifies one of the thread's own events, and says whether that was not yet notified.
    #[inline]
    #[track_caller]
    pub(crate) fn notify(&self, event: fn(&Task) -> &Event) -> bool {
        step(&UNPARK, self.0.as_ptr().as_ptr());
        scheduler::notify(event(&self.0), &NoPreempt::new())
    }
}

impl fmt::Debug for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Thread")
            .field("id", &self.id())
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}

/// A handle to the calling thread, which may be any OS thread too.
#[must_use]
#[inline]
pub fn current() -> Thread {
    // SAFETY: a thread keeps its own task alive.
    Thread(unsafe { TaskRef::share(own_task()) })
}
