//! The life of a green thread, from its first instruction to its last.

use std::panic::{self, PanicHookInfo};
use std::ptr::NonNull;
use std::sync::Once;
use std::sync::atomic::Ordering;

use super::join::wake_joiner;
use super::packet::Packet;
use crate::director::{self, Director};
use crate::identity::{own_task, with_own_task};
use crate::local::NoPreempt;
use crate::sys::raw;
use crate::task::Task;
use crate::{inspect, lane, scheduler, tls};

/// Tells those who want to know of a thread that is about to be launched.
#[inline]
pub(super) fn introduce(task: &Task) {
    if task.name().is_some() {
        hook_panics();
        if lane::is_tracing() {
            inspect::remember_name(task);
        }
    }
    if let Some(link) = director::with(|director| director.spawned(task)) {
        task.director.store(Box::into_raw(Box::new(link)), Ordering::Relaxed);
    }
}

/// # Safety
/// Only the scheduler calls it, for a task that holds a `Packet<F, T>`.
pub(super) unsafe extern "C" fn main<F: FnOnce() -> T, T>() -> ! {
    // SAFETY: this is the thread's first code and its last, and its slot keeps the task alive.
    unsafe {
        let task = begin();
        Packet::<F, T>::run(task);
        end(task.as_ref())
    }
}

unsafe fn begin() -> NonNull<Task> {
    // SAFETY: `main` calls this first.
    unsafe { scheduler::begin_thread() };
    tls::begin_thread();
    let link = with_own_task(|task| task.director.load(Ordering::Relaxed));
    if !link.is_null() {
        // SAFETY: `introduce` left the box for this thread, which begins once.
        director::attach(unsafe { Box::from_raw(link) });
    }
    own_task()
}

unsafe fn end(task: *const Task) -> ! {
    // SAFETY: no user code runs after the destructors, and the slot keeps the task alive.
    unsafe {
        tls::end_thread();
        if let Some(director) = director::detach() {
            wake_joiner(&*task, &NoPreempt::new());
            director.end();
            drop(director);
            // That may have brought the allocator's state for this thread back to life.
            tls::end_thread();
        }
        let guard = NoPreempt::new();
        wake_joiner(&*task, &guard);
        scheduler::finish_thread(guard)
    }
}

/// Chains a panic hook that prints a green thread's name, which std cannot be told, and that keeps
/// quiet about the panics of an exploration, which tells of them itself.
///
/// It is put in place when first needed, so other programs keep their hook as it is.
pub(crate) fn hook_panics() {
    static INSTALLED: Once = Once::new();
    // The hook cannot be changed during a panic.
    if std::thread::panicking() {
        return;
    }
    INSTALLED.call_once(|| {
        let previous: Box<dyn Fn(&PanicHookInfo<'_>) + Send + Sync> = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let note = |director: &dyn Director| {
                let site = info.location().map(|site| format!(" at {site}")).unwrap_or_default();
                director.note_panic(format!(
                    "{site}:\n{}",
                    info.payload_as_str().unwrap_or("(no message)")
                ));
            };
            if director::with(note).is_some() {
                return;
            } else if scheduler::is_green() {
                with_own_task(|task| print_name(task, info));
            }
            previous(info);
        }));
    });
}

fn print_name(task: &Task, info: &PanicHookInfo<'_>) {
    if let Some((name, location)) = task.name().zip(info.location()) {
        let line = format!("\ngreen thread '{}' panicked at {location}", name.escape_debug());
        // std's own message follows, and begins with the line break that ends this one.
        raw::write_to_stderr(line.as_bytes());
    }
}
