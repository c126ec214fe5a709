//! What runs the threads of one runtime, on either back end; and the default one.

use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use super::choice::{backend, prefer_green};
use super::os::OsThreads;
#[cfg(green)]
use crate::config::Config;
use crate::config::Options;
use crate::inspect;
#[cfg(green)]
use crate::scheduler::{self, Pool, Scheduler};
use crate::sys::process::PerProcess;
use crate::sys::{self, NEVER, Nanos, with_os_threads};
use crate::task::TaskRef;
#[cfg(green)]
use crate::task::wait_reason::{WaitKind, with_wait_reason};

static DEFAULT: PerProcess<OnceLock<Executor>> = PerProcess::new(OnceLock::new);

pub(crate) enum Executor {
    #[cfg(green)]
    Green(Pool),
    Os(Arc<OsThreads>),
}

/// Where a new thread goes.
pub(crate) enum Target<'a> {
    #[cfg(green)]
    Green(&'a Scheduler),
    Os(&'a Arc<OsThreads>),
}

impl Executor {
    pub(crate) fn start(options: &Options) -> io::Result<Executor> {
        let config = options.resolve()?;
        if options.prefers_green {
            prefer_green()?;
        }
        #[cfg_attr(not(green), allow(unused_variables))]
        let checks_deadlocks = inspect::check_policy()?;
        #[cfg(green)]
        crate::fork::enable_green_threads()?;
        inspect::trace_if_asked()?;
        Ok(match backend()?.is_green() {
            #[cfg(green)]
            true => {
                let signal = crate::signal::install_handlers(options.signal)?;
                let check = checks_deadlocks
                    .then_some(inspect::check_deadlocks as scheduler::DeadlockCheck);
                Executor::Green(Pool::start(Config { signal, ..config }, check)?)
            }
            _ => Executor::Os(OsThreads::new(&config)),
        })
    }

    /// Calls `start` with `chosen`, or else the caller's executor, or else the default one.
    #[inline]
    pub(crate) fn with_target<R>(
        chosen: Option<&Executor>,
        start: impl FnOnce(Target<'_>) -> io::Result<R>,
    ) -> io::Result<R> {
        #[cfg(green)]
        if chosen.is_none() && scheduler::is_green() {
            return scheduler::with_current(|own| start(Target::Green(own.expect("it is green"))));
        }
        let inherited = OsThreads::current().filter(|threads| !threads.is_forked_child());
        start(match (chosen, &inherited) {
            (Some(executor), _) => executor.target(),
            (None, Some(threads)) => Target::Os(threads),
            (None, None) => default_executor()?.target(),
        })
    }

    fn target(&self) -> Target<'_> {
        match self {
            #[cfg(green)]
            Executor::Green(pool) => Target::Green(pool.scheduler()),
            Executor::Os(threads) => Target::Os(threads),
        }
    }

    /// Waits for the threads until `deadline`, and returns those that are still alive then. The
    /// executor is freed after the last of them.
    ///
    /// # Panics
    /// If the caller is one of the threads.
    pub(crate) fn shut_down(self, deadline: Nanos) -> Vec<TaskRef> {
        // Whatever happens below, nothing that a live thread uses is freed.
        let executor = ManuallyDrop::new(self);
        if executor.is_from_parent_process() {
            return Vec::new();
        }
        if executor.includes_caller() {
            assert!(
                std::thread::panicking(),
                "a Runtime cannot be dropped by one of its own threads, since it would wait for \
                 that thread; drop it from outside"
            );
            return Vec::new();
        }
        while !executor.wait_for_threads(deadline) {
            let alive = executor.live_threads();
            if !alive.is_empty() {
                // If no OS thread can be had for this, the executor is leaked.
                let close = move || drop(ManuallyDrop::into_inner(executor).shut_down(NEVER));
                let closer = std::thread::Builder::new().name("fescue-closer".into());
                let _ = with_os_threads(|| closer.spawn(close));
                return alive;
            }
            // The last thread has ended, and is just leaving its stack.
            std::thread::yield_now();
        }
        drop(ManuallyDrop::into_inner(executor));
        Vec::new()
    }

    /// Cancels every thread, and each that is spawned later.
    pub(crate) fn cancel(&self) {
        if self.is_from_parent_process() {
            return;
        }
        match self {
            #[cfg(green)]
            Executor::Green(pool) => &pool.scheduler().is_cancelled,
            Executor::Os(threads) => &threads.is_cancelled,
        }
        .store(true, SeqCst);
        self.live_threads()
            .iter()
            .for_each(|task| task.cancellation.cancel_with_runtime(crate::scheduler::interrupt));
    }

    /// Cancels the default runtime, and returns its threads that are alive at `deadline`.
    pub(crate) fn shut_down_default(deadline: Nanos) -> Vec<TaskRef> {
        // Only one thread at a time can wait for an executor's threads.
        static IS_WAITED_FOR: PerProcess<(Mutex<bool>, Condvar)> =
            PerProcess::new(Default::default);
        // It is started if need be, since the threads that it gets later are cancelled too.
        let Ok(executor) = default_executor() else { return Vec::new() };
        assert!(
            !executor.includes_caller(),
            "the default runtime cannot be shut down by one of its own threads; do it from `main`"
        );
        executor.cancel();
        let (is_waited_for, changed) = &*IS_WAITED_FOR;
        let lock = || is_waited_for.lock().unwrap_or_else(PoisonError::into_inner);
        let timeout = Duration::from_nanos(deadline.saturating_sub(sys::now()));
        let waited = changed.wait_timeout_while(lock(), timeout, |is_taken| *is_taken);
        let was_taken =
            std::mem::replace(&mut *waited.unwrap_or_else(PoisonError::into_inner).0, true);
        if was_taken {
            return executor.live_threads();
        }
        let have_ended = executor.wait_for_threads(deadline);
        *lock() = false;
        changed.notify_all();
        if have_ended { Vec::new() } else { executor.live_threads() }
    }

    fn is_from_parent_process(&self) -> bool {
        match self {
            #[cfg(green)]
            Executor::Green(pool) => !pool.scheduler().is_in_this_process(),
            Executor::Os(threads) => threads.is_forked_child(),
        }
    }

    fn includes_caller(&self) -> bool {
        match self {
            #[cfg(green)]
            Executor::Green(pool) => pool.includes_caller(),
            Executor::Os(threads) => {
                OsThreads::current().is_some_and(|own| Arc::ptr_eq(&own, threads))
            }
        }
    }

    fn wait_for_threads(&self, deadline: Nanos) -> bool {
        match self {
            #[cfg(green)]
            Executor::Green(pool) => {
                static SHUTDOWN: WaitKind = WaitKind::new("the shutdown of a Runtime");
                with_wait_reason(&SHUTDOWN, 0, None, None, || {
                    pool.wait_for_threads(deadline, crate::park::sleep_os_thread)
                })
            }
            Executor::Os(threads) => threads.wait_for_threads(deadline),
        }
    }

    fn live_threads(&self) -> Vec<TaskRef> {
        match self {
            #[cfg(green)]
            Executor::Green(pool) => pool.live_threads(),
            Executor::Os(threads) => threads.live_threads(),
        }
    }
}

/// The default runtime's, which is never dropped. `None` on the back end of OS threads.
#[cfg(green)]
pub(crate) fn default_scheduler() -> io::Result<Option<&'static Scheduler>> {
    if !backend()?.is_green() {
        return Ok(None);
    }
    Ok(match default_executor()? {
        Executor::Green(pool) => Some(pool.scheduler()),
        Executor::Os(_) => None,
    })
}

fn default_executor() -> io::Result<&'static Executor> {
    // A failure is not remembered: the limit that caused it may be raised.
    static STARTING: PerProcess<Mutex<()>> = PerProcess::new(Mutex::default);
    if let Some(executor) = DEFAULT.get() {
        return Ok(executor);
    }
    // This may log, and a subscriber may spawn.
    backend()?;
    let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
    match DEFAULT.get() {
        Some(executor) => Ok(executor),
        None => {
            Executor::start(&Options::default()).map(|executor| DEFAULT.get_or_init(|| executor))
        }
    }
}
