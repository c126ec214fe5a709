//! Watchdogs, runtimes and child processes for fescue's own tests.

mod old_kernel;
mod process;

use std::io::Write;
use std::sync::LazyLock;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use fescue_runtime::{Runtime, RuntimeBuilder, backend, thread};

pub use old_kernel::{pretend_old_kernel, refuse};
pub use process::{Child, Ending, built_program, isolated, os_threads, status_kib};

/// Stretches a test's time by `TESTKIT_SLOWDOWN`, which an emulator's script sets.
fn stretched(time: Duration) -> Duration {
    static FACTOR: LazyLock<u32> =
        LazyLock::new(|| std::env::var("TESTKIT_SLOWDOWN").map_or(1, |text| text.parse().unwrap()));
    time * *FACTOR
}

/// Far more than any test needs, even on a crowded machine.
fn time_limit() -> Duration {
    stretched(Duration::from_secs(120))
}

/// How long a [`work_unit`] takes.
pub fn unit_time() -> Duration {
    stretched(Duration::from_micros(10))
}

/// Runs `test`, and ends the process with the test's name if it hangs.
pub fn watchdog<T>(test: impl FnOnce() -> T) -> T {
    watchdog_for(time_limit(), test)
}

fn watchdog_for<T>(limit: Duration, test: impl FnOnce() -> T) -> T {
    let name: String = std::thread::current().name().unwrap_or("a test").into();
    let (_running, ended): (Sender<()>, Receiver<()>) = mpsc::channel();
    let watch = move || {
        if ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
            // Not `eprintln!`, which the harness would capture and never print.
            let _ = writeln!(std::io::stderr(), "\n{name} hung for {limit:?}");
            std::process::abort();
        }
    };
    fescue_runtime::with_os_threads(|| std::thread::spawn(watch));
    test()
}

/// Says that this machine cannot support the calling test, where the harness cannot hide it.
pub fn not_tested(reason: &str) {
    let thread = std::thread::current();
    let name = thread.name().unwrap_or("a test");
    let _ = writeln!(std::io::stderr(), "\nwarning: NOT TESTED: {name}: {reason}");
}

/// Computes for [`unit_time`], the unit in which tests count work. Time without a processor adds no units.
pub fn work_unit() {
    let start = Instant::now();
    while start.elapsed() < unit_time() {}
}

/// Does units of work, and never yields, until `is_done`. Returns how many that took, or `None` if
/// half a million were not enough, which is thousands of slices.
#[must_use]
pub fn work_until(mut is_done: impl FnMut() -> bool) -> Option<usize> {
    (0..500_000).find(|_| {
        let is_done = is_done();
        if !is_done {
            work_unit();
        }
        is_done
    })
}

/// Whether threads are green in this run. A test of the scheduler itself returns early if not.
///
/// # Panics
/// If the runtime fell back to OS threads without being asked to.
pub fn green_only() -> bool {
    let is_green = backend().unwrap().is_green();
    let wants_os = std::env::var("FESCUE_BACKEND").is_ok_and(|wish| wish == "os");
    assert_ne!(is_green, wants_os, "the tests run on {}", backend().unwrap());
    is_green
}

/// The settings that tests run under. The slice is so short that every test is preempted all over.
pub fn runtime(workers: usize) -> RuntimeBuilder {
    Runtime::builder().workers(workers).slice(10 * unit_time())
}

/// Runs `test` under a watchdog on a thread of a new runtime, and waits for all that it spawns.
pub fn on_runtime<T: Send>(settings: RuntimeBuilder, test: impl FnOnce() -> T + Send) -> T {
    watchdog(|| {
        let runtime = settings.build().unwrap();
        let checked = || -> T {
            assert_eq!(thread::is_green(), green_only());
            test()
        };
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.run(checked))) {
            Ok(value) => value,
            Err(payload) => {
                // A failed test may leave threads that wait for ever.
                runtime.shutdown_timeout(Duration::ZERO);
                std::panic::resume_unwind(payload)
            }
        }
    })
}

/// [`on_runtime`] with that many workers.
pub fn on_workers<T: Send>(workers: usize, test: impl FnOnce() -> T + Send) -> T {
    on_runtime(runtime(workers), test)
}

/// Runs `test` on one worker with no spares, where a blocked worker stops everything.
pub fn on_lone_worker<T: Send>(test: impl FnOnce() -> T + Send) -> T {
    on_runtime(runtime(1).max_spares(0), test)
}

/// Runs `test` on one worker without preemption, so that a thread runs until it blocks or yields.
/// OS threads cannot be held to that, so their back end skips it.
pub fn cooperatively(test: impl FnOnce() + Send) {
    if green_only() {
        on_runtime(runtime(1).preemption(false), test);
    }
}

/// Runs `test` on one worker whose slice never ends, so that only a more urgent thread preempts.
/// The back end of OS threads skips it.
pub fn without_slices(test: impl FnOnce() + Send) {
    if green_only() {
        on_runtime(runtime(1).slice(Duration::from_secs(3600)).max_spares(0), test);
    }
}

/// The same in a process of its own, since a worker that waits for another test's lock is handed off,
/// which changes the order of its threads.
pub fn in_exact_order(test: impl FnOnce() + Send) {
    isolated(|| without_slices(test));
}

/// [`on_workers`] with one worker, two, and more than most machines here have cores.
pub fn on_each_runtime(test: impl Fn() + Sync) {
    for workers in [1, 2, 8] {
        on_workers(workers, &test);
    }
}
