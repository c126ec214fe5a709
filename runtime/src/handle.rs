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

    /// Asks the thread to stop, for good. It is never unwound: its waits fail, and it returns by itself.
    ///
    /// | On that thread, from now on | Gives |
    /// |---|---|
    /// | a socket or pipe call that waits or would, in any library | `ECANCELED`, or the count of bytes that it has moved |
    /// | [`sleep_cancellable`](crate::thread::sleep_cancellable), the `_cancellable` methods in `fescue::sync`, and `select!`'s `cancelled` arm | a [`CancelError`](crate::thread::CancelError) |
    /// | [`is_cancelled`](crate::thread::is_cancelled) | true |
    ///
    /// Every other wait goes on. The threads of each [`scope`](crate::thread::scope()) that it has open are
    /// cancelled too. Do not call this in a signal handler.
    ///
    /// ```
    /// # if !fescue::backend().unwrap().is_green() { return Ok(()) }
    /// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let acceptor = fescue::thread::spawn(move || listener.accept());
    /// acceptor.thread().cancel();
    /// assert!(acceptor.join().unwrap().is_err());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn cancel(&self) {
        static CANCEL: StepKind = StepKind::new("cancels", "");
        step(&CANCEL, self.0.as_ptr().as_ptr());
        self.0.cancellation.cancel(scheduler::interrupt);
    }

    /// The thread behind a handle of std's, if that is [adopted](crate::adopt_std_threads).
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::thread::{Thread, sleep_cancellable};
    ///
    /// fescue::adopt_std_threads()?;
    /// let sleeper = std::thread::spawn(|| sleep_cancellable(Duration::MAX));
    /// if let Some(thread) = Thread::of_adopted(&sleeper) {
    ///     thread.cancel();
    ///     assert!(sleeper.join().unwrap().is_err());
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[must_use]
    #[cfg_attr(not(green), allow(unused_variables))]
    pub fn of_adopted<T>(handle: &std::thread::JoinHandle<T>) -> Option<Thread> {
        #[cfg(green)]
        if crate::sys::process::has_green_threads() {
            let thread = std::os::unix::thread::JoinHandleExt::as_pthread_t(handle);
            // SAFETY: the handle keeps the thread joinable, and so its task alive.
            return unsafe {
                crate::task::task_of(thread).map(|task| Thread(TaskRef::share(task)))
            };
        }
        None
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
