//! The life of a green thread, from its first instruction to its last.

use std::panic::{self, PanicHookInfo};
use std::ptr::NonNull;
use std::sync::Once;
use std::sync::atomic::Ordering;

use super::packet::Packet;
use crate::identity::{own_task, with_own_task};
use crate::local::NoPreempt;
use crate::park::block::unblock;
use crate::sys::raw;
use crate::task::Task;
use crate::{scheduler, tls};

/// # Safety
/// Only the scheduler calls it, for a task that holds a `Packet<F, T>`.
pub(super) unsafe extern "C" fn main<F: FnOnce() -> T, T>() -> ! {
    // SAFETY: this is the thread's first code and its last, and its slot keeps the task alive.
    unsafe {
        let task: NonNull<Task> = begin();
        Packet::<F, T>::run(task);
        end(task.as_ref())
    }
}

unsafe fn begin() -> NonNull<Task> {
    // SAFETY: `main` calls this first.
    unsafe { scheduler::begin_thread() };
    tls::begin_thread();
    own_task()
}

unsafe fn end(task: *const Task) -> ! {
    // SAFETY: no user code runs after the destructors, and only a joiner waits on `ended`, having
    // named itself first.
    unsafe {
        tls::end_thread();
        let guard: NoPreempt = NoPreempt::new();
        let joiner = || -> *mut Task { (*task).joiner.load(Ordering::Relaxed) };
        unblock(NonNull::from(&(*task).ended), joiner, &guard);
        scheduler::finish_thread(guard)
    }
}

/// Chains a panic hook that prints a green thread's name, which std cannot be told.
///
/// It is put in place for the first named thread, so a program without any keeps its hook as it is.
pub(super) fn name_panics() {
    static INSTALLED: Once = Once::new();
    // The hook cannot be changed during a panic.
    if std::thread::panicking() {
        return;
    }
    INSTALLED.call_once(|| {
        let previous: Box<dyn Fn(&PanicHookInfo<'_>) + Send + Sync> = panic::take_hook();
        panic::set_hook(Box::new(move |info: &PanicHookInfo<'_>| {
            if scheduler::is_green() {
                with_own_task(|task: &Task| print_name(task, info));
            }
            previous(info);
        }));
    });
}

fn print_name(task: &Task, info: &PanicHookInfo<'_>) {
    if let Some((name, location)) = task.name().zip(info.location()) {
        let line: String =
            format!("\ngreen thread '{}' panicked at {location}", name.escape_debug());
        // std's own message follows, and begins with the line break that ends this one.
        raw::write_to_stderr(line.as_bytes());
    }
}
