//! Hooks that block the preemption signal during calls that it would disturb.
//!
//! The monitor does not signal a sleeping worker, but a thread may fall asleep just as its slice
//! ends. Most calls then restart. These would fail with `EINTR` or be cut short, or, for `exec`, leave the signal
//! pending for a program that it kills, or, for `raise`, have their own signal merged with it.

use libc::{
    c_char, c_int, c_void, clockid_t, sem_t, sembuf, siginfo_t, sigset_t, size_t, ssize_t, timespec,
};

use crate::scheduler::PreemptSignalBlock;

type Strings = *const *const c_char;

macro_rules! with_signal_blocked {
    ($($guard:ident fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        hooks! {on_workers; $(
            fn $name($($argument: $type),*) -> $result {
                let _blocked = PreemptSignalBlock::$guard();
                // SAFETY: libc's function gets its caller's arguments unchanged.
                unsafe { $name::next($($argument),*) }
            }
        )*}
    };
}

with_signal_blocked! {
    before_wait fn pause() -> c_int;
    before_wait fn sigsuspend(mask: *const sigset_t) -> c_int;
    before_wait fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int;
    before_wait fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, timeout: *const timespec) -> c_int;
    before_wait fn sem_timedwait(semaphore: *mut sem_t, deadline: *const timespec) -> c_int;
    before_wait fn sem_clockwait(semaphore: *mut sem_t, clock: clockid_t, deadline: *const timespec) -> c_int;
    before_wait fn semop(set: c_int, operations: *mut sembuf, count: size_t) -> c_int;
    before_wait fn msgsnd(queue: c_int, message: *const c_void, size: size_t, flags: c_int) -> c_int;
    before_wait fn msgrcv(queue: c_int, message: *mut c_void, size: size_t, kind: libc::c_long, flags: c_int) -> ssize_t;
    before_exec fn execv(path: *const c_char, arguments: Strings) -> c_int;
    before_exec fn execve(path: *const c_char, arguments: Strings, environment: Strings) -> c_int;
    before_exec fn execvp(file: *const c_char, arguments: Strings) -> c_int;
    before_exec fn execvpe(file: *const c_char, arguments: Strings, environment: Strings) -> c_int;
    before_exec fn fexecve(descriptor: c_int, arguments: Strings, environment: Strings) -> c_int;
    before_exec fn execveat(directory: c_int, path: *const c_char, arguments: Strings, environment: Strings, flags: c_int) -> c_int;
    before_wait fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int;
    if_on_worker fn raise(signal: c_int) -> c_int;
}
