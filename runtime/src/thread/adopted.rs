//! Starts the green threads behind `std::thread`.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, pthread_t};

use super::entry::main_through_std;
use crate::backend::default_scheduler;
use crate::config::variable;
use crate::hooks::{self, ADOPTER};
use crate::sys::{self, StdStart, process};
use crate::task::{SpawnOptions, TaskRef};

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    match is_asked_for() {
        Ok(true) if hooks::is_first(c"pthread_create") => begin(),
        Ok(_) => {}
        Err(error) => sys::write_to_stderr(format!("fescue: {error}\n").as_bytes()),
    }
}

fn is_asked_for() -> io::Result<bool> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "green" => Some(true),
        "os" => Some(false),
        _ => None,
    };
    Ok(variable("FESCUE_STD_THREADS", || "green or os".into(), parse)?.unwrap_or(false))
}

/// Calls must reach the hooks.
pub(crate) fn begin() {
    ADOPTER.get_or_init(|| adopt);
}

fn adopt(stack_size: usize, start: StdStart) -> Option<Result<pthread_t, c_int>> {
    static HAS_EXPLAINED: AtomicBool = AtomicBool::new(false);
    match launch(stack_size, start) {
        Ok(thread) => thread.map(Ok),
        Err(_) if process::is_forked_child() => None,
        Err(error) => {
            // std passes on only a number.
            if !HAS_EXPLAINED.swap(true, Relaxed) {
                sys::write_to_stderr(
                    format!("fescue: std::thread cannot spawn: {error}\n").as_bytes(),
                );
            }
            Some(Err(libc::EAGAIN))
        }
    }
}

/// Always in the default runtime: dropping another would wait for a library's threads, which may never end.
fn launch(stack_size: usize, start: StdStart) -> io::Result<Option<pthread_t>> {
    // A subscriber that is told of the start may spawn.
    let Some(scheduler) = sys::with_os_threads(default_scheduler)? else { return Ok(None) };
    let stack = scheduler.reserve_stack(Some(stack_size))?;
    let [task] = TaskRef::new(SpawnOptions::default(), ());
    task.green.std_start.set(Some(start));
    // SAFETY: the task is new, and has what that `main` needs.
    Ok(Some(unsafe { scheduler.launch_joinable(stack, task, main_through_std) }))
}
