//! The hook that keeps a green thread's alternate signal stack from its worker, which would still have
//! it when the thread has moved on and unmapped it.
//!
//! The thread reads back what it has set, and its handlers run on the worker's own.

use std::cell::Cell;

use libc::{c_int, stack_t};

use super::fail;
use crate::arch::syscall;
use crate::scheduler;
use crate::stack::SignalStack;
use crate::task::NoPreempt;

const SS_AUTODISARM: c_int = 1 << 31;
const DISABLED: stack_t =
    stack_t { ss_sp: std::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

thread_local!(static OWN: Cell<Option<stack_t>> = const { Cell::new(None) });

/// std asks at the start of each thread. Only in a handler does the kernel know more than we do.
fn workers_stack() -> stack_t {
    let is_outside_handlers = scheduler::can_switch();
    let _guard = NoPreempt::new();
    let worker = scheduler::worker_thread_pointer().filter(|_| is_outside_handlers);
    // SAFETY: a worker runs inside `use_during`, and we stay on it. The kernel writes one description.
    unsafe {
        worker.and_then(|worker| SignalStack::of(worker)).unwrap_or_else(|| {
            let mut stack = DISABLED;
            syscall(libc::SYS_sigaltstack, [0, &raw mut stack as usize]);
            stack
        })
    }
}

/// For a green thread.
///
/// # Safety
/// `new` must be null or readable, and `old` null or writable.
pub(super) unsafe fn replace(new: *const stack_t, old: *mut stack_t) -> c_int {
    // SAFETY: it is null or readable.
    let (new, workers) = (unsafe { new.as_ref() }.copied(), workers_stack());
    let in_use = workers.ss_flags & libc::SS_ONSTACK;
    let before =
        OWN.get().map_or(workers, |own| stack_t { ss_flags: own.ss_flags | in_use, ..own });
    if let Some(new) = new {
        OWN.set(Some(match new.ss_flags & !SS_AUTODISARM {
            _ if in_use != 0 => return fail(libc::EPERM),
            libc::SS_DISABLE => DISABLED,
            0 | libc::SS_ONSTACK if new.ss_size < libc::MINSIGSTKSZ => return fail(libc::ENOMEM),
            0 | libc::SS_ONSTACK => stack_t { ss_flags: new.ss_flags & SS_AUTODISARM, ..new },
            _ => return fail(libc::EINVAL),
        }));
    }
    if !old.is_null() {
        // SAFETY: it is writable.
        unsafe { old.write(before) };
    }
    0
}

hooks! {
    on_workers;

    fn sigaltstack(new: *const stack_t, old: *mut stack_t) -> c_int {
        // SAFETY: by libc's contract each pointer is null or valid.
        unsafe { if scheduler::is_green() { replace(new, old) } else { sigaltstack::next(new, old) } }
    }
}
