//! The hooks that pin a green thread while a child borrows its memory.
//!
//! Such a child has the thread's thread-locals, so every hook takes it for that thread. Were it not
//! pinned, the child could park or be preempted, and go on to run the parent's other threads.

use libc::{c_int, c_long, c_void, pid_t};

use super::fail;
use super::registry::Hook;
use crate::task::Local;

static VFORK: Hook = Hook::new("vfork\0", || vfork as *const (), std::ptr::null, |_| true);
pub(super) static NAKED_HOOKS: &[&Hook] = &[&VFORK];

/// The child may end while it holds pins of its own, so the count is put back, not lowered.
extern "C" fn pin() -> u32 {
    Local::get().pin_until_restored()
}

extern "C" fn unpin(result: c_long, pins: u32) -> pid_t {
    Local::get().restore_pins(pins);
    if result < 0 { fail(-result as c_int) } else { result as pid_t }
}

/// It cannot call the next definition, since nothing may return twice through one frame.
#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C" fn vfork() -> pid_t {
    crate::arch::vfork_between!(pin, unpin)
}

hooks! {
    on_workers;

    fn clone(main: *const c_void, stack: *mut c_void, flags: c_int, argument: *mut c_void, parent_id: *mut pid_t, block: *mut c_void, child_id: *mut pid_t) -> pid_t {
        let pins = pin();
        // SAFETY: libc's function gets its caller's arguments unchanged, and reads those that `flags` name.
        let result = unsafe { clone::next(main, stack, flags, argument, parent_id, block, child_id) };
        Local::get().restore_pins(pins);
        result
    }
}
