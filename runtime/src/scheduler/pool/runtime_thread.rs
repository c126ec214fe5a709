//! Starts the runtime's own OS threads, and counts them.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::scheduler::current::is_green;
use crate::sys::{self, OsThread, signals};
use crate::tls::glibc;
use crate::tuning::RUNTIME_THREAD_STACK;

static COUNT: AtomicUsize = AtomicUsize::new(0);

thread_local!(static IS_RUNTIME_THREAD: Cell<bool> = const { Cell::new(false) });

/// How many OS threads of the process are fescue's own.
pub(crate) fn runtime_thread_count() -> usize {
    COUNT.load(SeqCst)
}

/// Whether the OS thread under the caller is one of those.
pub(crate) fn is_runtime_thread() -> bool {
    IS_RUNTIME_THREAD.get() || is_green()
}

/// In a forked child.
pub(in crate::scheduler) fn forget_runtime_threads() {
    COUNT.store(0, SeqCst);
}

/// Starts a detached thread that takes no signals, and says whether it could.
pub(crate) fn start_background_thread(name: &str, main: fn()) -> bool {
    start_runtime_thread(name.into(), signals::ALL, main).is_ok()
}

/// The thread blocks the signals in `mask`. If it panics, the process ends.
pub(crate) fn start_runtime_thread(
    name: String,
    mask: u64,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<std::thread::JoinHandle<()>> {
    let builder = std::thread::Builder::new().name(name).stack_size(stack_size());
    builder.spawn(move || run(mask, main)).map_err(sys::explain_thread_error)
}

/// The same, but not through std. Its new threads take the loader's lock, which a preempted thread may
/// hold for as long as a library's constructor runs.
pub(super) fn start_worker_thread(
    index: usize,
    mask: u64,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<OsThread> {
    let size = stack_size() + glibc().room_for_block();
    OsThread::start(&format!("fescue-{index}"), size, move || run(mask, main))
        .map_err(sys::explain_thread_error)
}

fn stack_size() -> usize {
    RUNTIME_THREAD_STACK + signals::room_for_frames()
}

fn run(mask: u64, main: impl FnOnce()) {
    signals::set_mask(mask);
    sys::reduce_timer_slack();
    IS_RUNTIME_THREAD.set(true);
    COUNT.fetch_add(1, SeqCst);
    // Unwinding would free what green threads still use.
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(main)).is_err() {
        std::process::abort();
    }
    COUNT.fetch_sub(1, SeqCst);
}

pub(super) fn join(os_thread: std::thread::JoinHandle<()>) {
    os_thread.join().expect("the runtime's own threads abort rather than unwind");
}
