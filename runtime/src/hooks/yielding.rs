//! The hook for yielding.

use libc::c_int;

use crate::task::step::{YIELD, step_at};
use crate::{scheduler, sys};

hooks! {
    fn sched_yield() -> c_int {
        if scheduler::can_switch() {
            step_at(&YIELD, 0, None);
            scheduler::yield_now();
        }
        if sched_yield::HOOK.next.is_interposed() {
            // SAFETY: the call has no contract.
            return unsafe { sched_yield::next() };
        } else if !scheduler::can_switch() {
            // Not through libc: allocators yield in their locks, also before it has been looked up.
            sys::yield_processor();
        }
        0
    }
}
