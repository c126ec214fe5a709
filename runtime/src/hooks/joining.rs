//! The hooks that join and detach adopted threads, whose `pthread_t` is the address of their block.

use libc::{c_int, c_void, clockid_t, pthread_t, timespec};

use super::sleep::deadline_of;
use crate::sys::{self, AT_ONCE, NEVER, Nanos};
use crate::task::{Local, TaskRef, task_of};
use crate::{park, scheduler};

/// Joins `thread` if it is green, and fails with `late` at the deadline. `None` there is an invalid time.
///
/// # Safety
/// As for `pthread_join`.
unsafe fn join(
    thread: pthread_t,
    result: *mut *mut c_void,
    deadline: impl FnOnce() -> Option<Nanos>,
    late: c_int,
) -> Option<c_int> {
    // SAFETY: the thread is ours to join, and `result` is null or writable.
    unsafe {
        let task = task_of(thread)?;
        let own = TaskRef::share(task);
        Some(match deadline() {
            _ if Local::get().task() == Some(task) => libc::EDEADLK,
            _ if own.stayed_in_parent() && !own.has_ended() => libc::ESRCH,
            Some(deadline) if own.green.is_joinable() => {
                if !own.has_ended()
                    && !sys::keeping_errno(|| park::wait_for_end(&own, deadline, None))
                {
                    return Some(late);
                }
                if !own.stayed_in_parent() {
                    scheduler::detach(task);
                }
                // It is what std's threads return.
                result.as_mut().into_iter().for_each(|result| *result = std::ptr::null_mut());
                0
            }
            _ => libc::EINVAL,
        })
    }
}

fn deadline_on(clock: clockid_t, time: Option<&timespec>) -> Option<Nanos> {
    let Some(time) = time else { return Some(NEVER) };
    match clock {
        libc::CLOCK_MONOTONIC => deadline_of(time, true),
        libc::CLOCK_REALTIME => {
            let then = std::time::Duration::new(
                time.tv_sec.try_into().ok()?,
                time.tv_nsec.try_into().ok()?,
            );
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            Some(crate::task::step::deadline_after(then.saturating_sub(now)))
        }
        _ => None,
    }
}

fn is_green(thread: usize) -> bool {
    // SAFETY: by the contract of each function here, its first argument is a thread that can be joined.
    unsafe { task_of(thread as pthread_t) }.is_some()
}

hooks! {
    only_if is_green;

    fn pthread_join(thread: pthread_t, result: *mut *mut c_void) -> c_int {
        // SAFETY: each has the contract of libc's function.
        unsafe { join(thread, result, || Some(NEVER), 0).unwrap_or_else(|| pthread_join::next(thread, result)) }
    }

    fn pthread_tryjoin_np(thread: pthread_t, result: *mut *mut c_void) -> c_int {
        // SAFETY: each has the contract of libc's function.
        unsafe { join(thread, result, || Some(AT_ONCE), libc::EBUSY).unwrap_or_else(|| pthread_tryjoin_np::next(thread, result)) }
    }

    fn pthread_timedjoin_np(thread: pthread_t, result: *mut *mut c_void, time: *const timespec) -> c_int {
        // SAFETY: each has the contract of libc's function.
        unsafe {
            join(thread, result, || deadline_on(libc::CLOCK_REALTIME, time.as_ref()), libc::ETIMEDOUT)
                .unwrap_or_else(|| pthread_timedjoin_np::next(thread, result, time))
        }
    }

    fn pthread_clockjoin_np(thread: pthread_t, result: *mut *mut c_void, clock: clockid_t, time: *const timespec) -> c_int {
        // SAFETY: each has the contract of libc's function.
        unsafe {
            join(thread, result, || deadline_on(clock, time.as_ref()), libc::ETIMEDOUT)
                .unwrap_or_else(|| pthread_clockjoin_np::next(thread, result, clock, time))
        }
    }

    fn pthread_detach(thread: pthread_t) -> c_int {
        // SAFETY: by libc's contract the thread is ours to detach.
        unsafe {
            match task_of(thread) {
                None => return pthread_detach::next(thread),
                Some(task) if !task.as_ref().green.is_joinable() => return libc::EINVAL,
                Some(task) if task.as_ref().stayed_in_parent() => {}
                Some(task) => scheduler::detach(task),
            }
        }
        0
    }
}
