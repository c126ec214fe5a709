//! Spots a thread that is about to read the answer to what it has just sent.
//!
//! That read would probably wait, so the thread first lets others run. This is a guess about timing
//! alone: a wrong one makes the call begin later, as preemption might.

use std::cell::Cell;

use libc::c_int;

use super::descriptor::Descriptor;
use crate::scheduler;

thread_local! {
    /// The socket that the thread has written to since it last read or waited.
    static SENT_TO: Cell<Option<c_int>> = const { Cell::new(None) };
    /// Whether its last call that found no input was a blocking one.
    static READS_BLOCK: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub(super) fn note_write(sink: Descriptor) {
    SENT_TO.set(Some(sink.0));
}

#[inline]
pub(super) fn before_read(source: Descriptor) {
    if SENT_TO.take() == Some(source.0) && READS_BLOCK.get() {
        scheduler::postpone();
    }
}

/// A thread that waits in `poll` or the like knows when its answer is there.
#[inline]
pub(in crate::hooks) fn note_other_wait() {
    SENT_TO.set(None);
}

pub(super) fn note_empty_read(is_blocking: bool) {
    READS_BLOCK.set(is_blocking);
}
