//! Runtimes: the default one, and those that a program makes and ends by itself.

use std::fmt;
use std::io;
use std::time::Duration;

use crate::backend::Executor;
use crate::config::Options;
use crate::handle::Thread;
use crate::sys::{NEVER, Nanos};
use crate::task::step::{deadline_after, outside_exploration};
use crate::thread::launch::{expect_spawned, launch};
use crate::thread::{Builder, JoinHandle};

/// A set of workers with settings of its own.
///
/// Most programs need none: the first [`spawn`](crate::thread::spawn) starts a default runtime.
/// Threads spawned from inside a runtime stay in it, and locks work between runtimes.
///
/// Dropping a runtime waits for all its threads, and then frees its workers.
///
/// ```
/// use fescue::{Runtime, thread};
/// use std::time::Duration;
///
/// let runtime = Runtime::builder().workers(1).slice(Duration::from_micros(200)).build()?;
/// let answer = runtime.run(|| thread::spawn(|| 6 * 7).join().unwrap());
/// assert_eq!(answer, 42);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Runtime {
    /// `None` only while the runtime is being dropped.
    executor: Option<Executor>,
}

/// The settings of a [`Runtime`]. What is not set here comes from the environment, as it does for
/// the default runtime. On the OS-thread back end only the stack size has an effect.
#[must_use = "a builder does nothing until it builds"]
#[derive(Clone, Debug, Default)]
pub struct RuntimeBuilder(Options);

impl RuntimeBuilder {
    /// How many threads run at once, from 1 to 4,096. The default is `FESCUE_WORKERS`, or else one
    /// for each core that the process may use.
    pub fn workers(self, count: usize) -> RuntimeBuilder {
        RuntimeBuilder(Options { workers: Some(count), ..self.0 })
    }

    /// How long a thread may run while others wait, from 20 µs to an hour. The default is
    /// `FESCUE_SLICE_US`, or else 1 ms. A thread that a timer, I/O or an OS thread wakes usually runs
    /// well within two slices, however many others are busy.
    pub fn slice(self, slice: Duration) -> RuntimeBuilder {
        RuntimeBuilder(Options { slice: Some(slice), ..self.0 })
    }

    /// The stack size of threads that do not set their own. The default is `RUST_MIN_STACK`, or
    /// else 2 MiB.
    pub fn stack_size(self, bytes: usize) -> RuntimeBuilder {
        RuntimeBuilder(Options { stack_size: Some(bytes), ..self.0 })
    }

    /// Whether threads are preempted, as they are by default. If not, a thread keeps its worker
    /// until it parks, yields, spawns or blocks.
    pub fn preemption(self, enabled: bool) -> RuntimeBuilder {
        RuntimeBuilder(Options { cooperative: !enabled, ..self.0 })
    }

    /// How many extra OS threads may stand in for workers that are blocked in the kernel, up to
    /// 32,768. The default is `FESCUE_MAX_SPARES`, or else as many as are needed and the system allows.
    ///
    /// The cap is hard, so a program hangs if more threads than that block on each other.
    pub fn max_spares(self, count: usize) -> RuntimeBuilder {
        RuntimeBuilder(Options { max_spares: Some(count), ..self.0 })
    }

    /// The number of the signal that preempts threads. The default is `FESCUE_SIGNAL`, or else
    /// `SIGALRM`, or `SIGURG` if the program blocks or ignores that. The first runtime of a process
    /// settles it for all.
    pub fn preemption_signal(self, signal: i32) -> RuntimeBuilder {
        RuntimeBuilder(Options { signal: Some(signal), ..self.0 })
    }

    /// Chooses green threads also on a processor where they are not the default; see
    /// [`backend`](crate::backend()). That holds for the whole process, so build this runtime before any other
    /// use of fescue. `FESCUE_BACKEND=os` and a failed self-check still give OS threads.
    ///
    /// ```
    /// let runtime = fescue::Runtime::builder().prefer_green().build()?;
    /// assert_eq!(runtime.run(fescue::thread::is_green), fescue::backend()?.is_green());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn prefer_green(self) -> RuntimeBuilder {
        RuntimeBuilder(Options { prefers_green: true, ..self.0 })
    }

    /// Starts the runtime.
    ///
    /// # Errors
    /// If a setting or an environment variable is out of range, no OS thread can be started, or
    /// [`prefer_green`](Self::prefer_green) comes too late.
    pub fn build(self) -> io::Result<Runtime> {
        Executor::start(&self.0).map(|executor| Runtime { executor: Some(executor) })
    }
}

impl Runtime {
    /// Begins to configure a runtime.
    pub fn builder() -> RuntimeBuilder {
        RuntimeBuilder::default()
    }

    /// Runs `f` on a new thread of this runtime, and returns its value. Threads that it spawns may
    /// go on running afterwards.
    ///
    /// # Panics
    /// If `f` does, or the thread cannot be made.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        // SAFETY: the thread is joined before anything that it borrows can go. A join fails early
        // only for the thread itself, or in a forked child, where the thread does not exist.
        let handle =
            expect_spawned(unsafe { launch(Builder::new(), self.executor.as_ref(), None, f) });
        handle.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    }

    /// Starts a thread in this runtime, from anywhere.
    ///
    /// # Panics
    /// If the thread cannot be made.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: nothing is borrowed.
        expect_spawned(unsafe { launch(Builder::new(), self.executor.as_ref(), None, f) })
    }

    /// [Cancels](Thread::cancel) all the runtime's threads, and any that it gets later. Dropping it or
    /// [`shutdown_timeout`](Self::shutdown_timeout) then waits for them.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{Runtime, thread};
    ///
    /// let runtime = Runtime::builder().build()?;
    /// runtime.spawn(|| thread::sleep_cancellable(Duration::MAX));
    /// runtime.cancel();
    /// assert!(runtime.shutdown_timeout(Duration::MAX).is_empty());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn cancel(&self) {
        self.executor.iter().for_each(Executor::cancel);
    }

    /// [`cancel`](Self::cancel) and [`shutdown_timeout`](Self::shutdown_timeout) for the default runtime,
    /// which has the adopted threads. Its workers stay.
    ///
    /// # Panics
    /// If it is called from one of that runtime's threads.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{Runtime, thread};
    ///
    /// thread::spawn(|| thread::sleep_cancellable(Duration::MAX));
    /// assert!(Runtime::shutdown_default(Duration::MAX).is_empty());
    /// ```
    pub fn shutdown_default(timeout: Duration) -> Vec<Thread> {
        let deadline = outside_exploration(|| deadline_after(timeout));
        Executor::shut_down_default(deadline).into_iter().map(Thread).collect()
    }

    /// Like dropping the runtime, but waits for at most `timeout`, and returns the threads that are
    /// still alive then. Those go on running, and the runtime is freed after the last of them.
    ///
    /// # Panics
    /// If it is called from one of the runtime's own threads.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Vec<Thread> {
        self.shut_down(outside_exploration(|| deadline_after(timeout)))
    }

    fn shut_down(&mut self, deadline: Nanos) -> Vec<Thread> {
        let alive = self.executor.take().map(|executor| executor.shut_down(deadline));
        alive.into_iter().flatten().map(Thread).collect()
    }
}

impl Drop for Runtime {
    /// # Panics
    /// If it is dropped by one of its own threads. It then goes on running for good.
    fn drop(&mut self) {
        self.shut_down(NEVER);
    }
}

impl std::panic::RefUnwindSafe for Runtime {}
impl std::panic::UnwindSafe for Runtime {}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime").finish_non_exhaustive()
    }
}
