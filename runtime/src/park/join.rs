//! Waits for a thread to end.

use super::block;
use crate::scheduler;
use crate::sys::{NEVER, Nanos};
use crate::task::TaskRef;
use crate::task::wait_reason::{Site, WaitClass, WaitKind, with_wait_reason};

/// False if `deadline` passes first.
pub(crate) fn wait_for_end(task: &TaskRef, deadline: Nanos, site: Option<Site>) -> bool {
    static END: WaitKind = WaitKind { noun: "join", class: WaitClass::Join };
    scheduler::run_next(task);
    with_wait_reason(&END, task.as_ptr().addr().get(), None, site, || {
        loop {
            let has_ended = block(&task.ended, deadline);
            if has_ended || deadline != NEVER {
                return has_ended;
            }
        }
    })
}
