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

/// Starts a detached thread that takes no signals. If it panics, the process ends.
pub(crate) fn start_background_thread(name: &str, main: fn()) -> io::Result<()> {
    let builder = std::thread::Builder::new().name(name.into()).stack_size(stack_size());
    sys::with_os_threads(|| builder.spawn(move || run(signals::ALL, main)))
        .map(drop)
        .map_err(sys::explain_thread_error)
}

/// Starts a worker, a monitor or a spawner, which blocks the signals in `mask`. Not through std: its new
/// threads take the loader's lock, which a green thread may hold while a library's constructor runs.
pub(super) fn start_runtime_thread(
    name: &str,
    mask: u64,
    main: impl FnOnce() + Send + 'static,
) -> io::Result<OsThread> {
    let size = stack_size() + glibc().room_for_block();
    OsThread::start(name, size, move || run(mask, main)).map_err(sys::explain_thread_error)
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
    sys::without_unwinding(main);
    COUNT.fetch_sub(1, SeqCst);
}
