//! Runtimes: the default one, and those that a program makes and ends by itself.

use std::fmt;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use crate::backend::backend;
use crate::identity::Thread;
use crate::inspect;
use crate::os_threads::OsThreads;
use crate::settings::{Settings, Wishes};
use crate::sys::{NEVER, Nanos, deadline_after};
use crate::task::TaskRef;
use crate::thread::launch::{expect_spawned, launch};
use crate::thread::{Builder, JoinHandle};
#[cfg(green)]
use crate::{
    label::{WaitKind, labelled},
    park::os_waits,
    scheduler::{self, Crew, Patrol, Scheduler},
};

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
    engine: Option<Engine>,
}

enum Engine {
    #[cfg(green)]
    Green(Crew),
    Os(Arc<OsThreads>),
}

/// Where a new thread goes.
pub(crate) enum Venue<'a> {
    #[cfg(green)]
    Green(&'a Scheduler),
    Os(&'a Arc<OsThreads>),
}

/// The settings of a [`Runtime`]. What is not set here comes from the environment, as it does for
/// the default runtime. On the OS-thread back end only the stack size has an effect.
#[must_use = "a builder does nothing until it builds"]
#[derive(Clone, Debug, Default)]
pub struct RuntimeBuilder(Wishes);

impl RuntimeBuilder {
    /// How many threads run at once, from 1 to 4,096. The default is `FESCUE_WORKERS`, or else one
    /// for each core that the process may use.
    pub fn workers(self, count: usize) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { workers: Some(count), ..self.0 })
    }

    /// How long a thread may run while others wait, from 20 µs to an hour. The default is
    /// `FESCUE_SLICE_US`. With neither set it is 1 ms, or 5 ms for a thread of normal priority that
    /// has already used up a slice, while only such threads or less urgent ones wait.
    pub fn slice(self, slice: Duration) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { slice: Some(slice), ..self.0 })
    }

    /// The stack size of threads that do not set their own. The default is `RUST_MIN_STACK`, or
    /// else 2 MiB.
    pub fn stack_size(self, bytes: usize) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { stack_size: Some(bytes), ..self.0 })
    }

    /// Whether threads are preempted, as they are by default. If not, a thread keeps its worker
    /// until it parks, yields, spawns or blocks.
    pub fn preemption(self, enabled: bool) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { cooperative: !enabled, ..self.0 })
    }

    /// How many extra OS threads may stand in for workers that are blocked in the kernel, up to
    /// 32,768. The default is `FESCUE_MAX_SPARES`, or else 512.
    pub fn max_spares(self, count: usize) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { max_spares: Some(count), ..self.0 })
    }

    /// The number of the signal that preempts threads. The default is `FESCUE_SIGNAL`, or else
    /// `SIGALRM`, or `SIGURG` if the program blocks or ignores that. The first runtime of a process
    /// settles it for all.
    pub fn preemption_signal(self, signal: i32) -> RuntimeBuilder {
        RuntimeBuilder(Wishes { signal: Some(signal), ..self.0 })
    }

    /// Starts the runtime.
    ///
    /// # Errors
    /// If a setting or an environment variable is out of range, or no OS thread can be started.
    pub fn build(self) -> io::Result<Runtime> {
        let settings = self.0.resolve()?;
        #[cfg_attr(not(green), allow(unused_variables))]
        let wants_patrols = inspect::check_policy()?;
        #[cfg(green)]
        scheduler::refuse_if_orphaned()?;
        inspect::trace_if_asked()?;
        let engine = match backend()?.is_green() {
            #[cfg(green)]
            true => {
                let patrol = Patrol { interval: inspect::PATROL_INTERVAL, make: inspect::patrol };
                let signal = crate::signal::take_over(self.0.signal)?;
                Engine::Green(Crew::start(
                    Settings { signal, ..settings },
                    wants_patrols.then_some(patrol),
                )?)
            }
            _ => Engine::Os(OsThreads::new(&settings)),
        };
        Ok(Runtime { engine: Some(engine) })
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
        let handle = expect_spawned(unsafe { launch(Builder::new(), Some(self), None, f) });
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
        expect_spawned(unsafe { launch(Builder::new(), Some(self), None, f) })
    }

    /// Like dropping the runtime, but waits for at most `timeout`, and returns the threads that are
    /// still alive then. Those go on running, and the runtime is freed after the last of them.
    ///
    /// # Panics
    /// If it is called from one of the runtime's own threads.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Vec<Thread> {
        self.shut_down(deadline_after(timeout))
    }

    fn shut_down(&mut self, deadline: Nanos) -> Vec<Thread> {
        let Some(engine) = self.engine.take() else { return Vec::new() };
        // Whatever happens below, nothing that a live thread uses is freed.
        let mut engine = ManuallyDrop::new(engine);
        if engine.is_orphaned() {
            return Vec::new();
        }
        if engine.includes_caller() {
            assert!(
                std::thread::panicking(),
                "a Runtime cannot be dropped by one of its own threads, since it would wait for \
                 that thread; drop it from outside"
            );
            return Vec::new();
        }
        while !engine.wait_for_threads(deadline) {
            let alive: Vec<Thread> = engine.live_threads().into_iter().map(Thread).collect();
            if !alive.is_empty() {
                // If no OS thread can be had for this, the runtime is leaked.
                let _ = std::thread::Builder::new().name("fescue-closer".into()).spawn(move || {
                    drop(Runtime { engine: Some(ManuallyDrop::into_inner(engine)) });
                });
                return alive;
            }
            crate::thread::yield_now();
        }
        drop(ManuallyDrop::into_inner(engine));
        Vec::new()
    }

    /// Calls `start` with `chosen`, or else the caller's runtime, or else the default one.
    #[inline]
    pub(crate) fn with_venue<R>(
        chosen: Option<&Runtime>,
        start: impl FnOnce(Venue<'_>) -> io::Result<R>,
    ) -> io::Result<R> {
        #[cfg(green)]
        if chosen.is_none() && scheduler::is_green() {
            return scheduler::with_current(|own| start(Venue::Green(own.expect("it is green"))));
        }
        let inherited = OsThreads::current();
        start(match (chosen, &inherited) {
            (Some(runtime), _) => runtime.venue(),
            (None, Some(threads)) => Venue::Os(threads),
            (None, None) => default_runtime()?.venue(),
        })
    }

    fn venue(&self) -> Venue<'_> {
        match self.engine.as_ref().expect("the runtime is not being dropped") {
            #[cfg(green)]
            Engine::Green(crew) => Venue::Green(crew.scheduler()),
            Engine::Os(threads) => Venue::Os(threads),
        }
    }
}

fn default_runtime() -> io::Result<&'static Runtime> {
    static DEFAULT: OnceLock<Runtime> = OnceLock::new();
    // A failure is not remembered: the limit that caused it may be raised.
    static STARTING: Mutex<()> = Mutex::new(());
    if let Some(runtime) = DEFAULT.get() {
        return Ok(runtime);
    }
    // These may log, or find the lock held by a thread that a fork left behind.
    backend()?;
    #[cfg(green)]
    scheduler::refuse_if_orphaned()?;
    let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
    match DEFAULT.get() {
        Some(runtime) => Ok(runtime),
        None => Runtime::builder().build().map(|runtime| DEFAULT.get_or_init(|| runtime)),
    }
}

impl Engine {
    fn is_orphaned(&self) -> bool {
        match self {
            #[cfg(green)]
            Engine::Green(_) => scheduler::is_orphaned(),
            Engine::Os(threads) => threads.is_orphaned(),
        }
    }

    fn includes_caller(&self) -> bool {
        match self {
            #[cfg(green)]
            Engine::Green(crew) => crew.includes_caller(),
            Engine::Os(threads) => {
                OsThreads::current().is_some_and(|own| Arc::ptr_eq(&own, threads))
            }
        }
    }

    fn wait_for_threads(&mut self, deadline: Nanos) -> bool {
        match self {
            #[cfg(green)]
            Engine::Green(crew) => {
                static SHUTDOWN: WaitKind = WaitKind::new("the shutdown of a Runtime");
                labelled(&SHUTDOWN, 0, None, None, || {
                    crew.wait_for_threads(deadline, os_waits::sleep)
                })
            }
            Engine::Os(threads) => threads.wait_for_threads(deadline),
        }
    }

    fn live_threads(&self) -> Vec<TaskRef> {
        match self {
            #[cfg(green)]
            Engine::Green(crew) => crew.live_threads(),
            Engine::Os(threads) => threads.live_threads(),
        }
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
