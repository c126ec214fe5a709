//! Handles to threads: [`Thread`], [`ThreadId`] and [`current`].

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::director::{StepKind, step};
use crate::local::{Local, NoPreempt};
use crate::park::block::unblock;
use crate::parker::Parker;
use crate::priority::Priority;
use crate::task::{Birth, Task, TaskRef};
use crate::{scheduler, sys};

/// Tells one thread from every other that the process has had.
///
/// It is not comparable with std's `ThreadId`, of which a green thread has its own too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ThreadId(u64);

impl ThreadId {
    pub(crate) fn of(task: &Task) -> ThreadId {
        ThreadId(task.id())
    }

    pub(crate) fn number(self) -> u64 {
        self.0
    }
}

/// The mark of the thread that loaded the program, where that is known.
pub(crate) static MAIN_MARK: AtomicUsize = AtomicUsize::new(0);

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
        ThreadId::of(&self.0)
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
        self.unblock(|task| &task.token);
    }

    /// The thread's own priority, without any that a lock's waiters have lent it.
    #[must_use]
    pub fn priority(&self) -> Priority {
        self.0.own_priority().get()
    }

    /// Changes the thread's priority. If it is waiting for a lock, it keeps its place there.
    pub fn set_priority(&self, priority: Priority) {
        if self.0.own_priority().set(priority) {
            scheduler::reprioritise(&self.0);
        }
    }

    /// Closes one of the parkers that only this thread waits on.
    #[inline]
    #[track_caller]
    pub(crate) fn unblock(&self, parker: fn(&Task) -> &Parker) -> bool {
        step(&UNPARK, self.0.as_ptr().as_ptr());
        // SAFETY: our count keeps the parker alive, and its waiter is this very thread.
        unsafe { unblock(parker(&self.0).into(), || self.0.as_ptr().as_ptr(), &NoPreempt::new()) }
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

#[inline]
pub(crate) fn own_task() -> NonNull<Task> {
    Local::get().task().unwrap_or_else(enrol_os_thread)
}

#[inline]
pub(crate) fn with_own_task<R>(use_it: impl FnOnce(&Task) -> R) -> R {
    // SAFETY: a thread keeps its own task alive.
    use_it(unsafe { own_task().as_ref() })
}

#[cold]
fn enrol_os_thread() -> NonNull<Task> {
    let name = std::thread::current().name().map(Box::from);
    let [task] = TaskRef::new(Birth { name, ..Birth::default() }, ());
    // A global allocator that uses our locks may have got there first.
    Local::get().task().unwrap_or_else(|| assume_identity(task))
}

/// Makes `task` stand for the calling OS thread until that ends.
pub(crate) fn assume_identity(task: TaskRef) -> NonNull<Task> {
    fn release() {
        if let Some(task) = NonNull::new(Local::get().task.swap(ptr::null_mut(), Ordering::Relaxed))
        {
            // SAFETY: this is the count that was given up below.
            drop(unsafe { TaskRef::from_raw(task) });
        }
    }
    let task = task.into_raw();
    Local::get().task.store(task.as_ptr(), Ordering::Relaxed);
    sys::on_thread_exit(release);
    task
}
