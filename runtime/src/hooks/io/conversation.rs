//! Spots a thread that is about to read the answer to what it has just sent.
//!
//! That read would probably wait, so the thread first lets others run. This is a guess about timing
//! alone: a wrong one makes the call begin later, as preemption might.

use std::cell::Cell;

use libc::c_int;

use super::descriptor::Descriptor;
use crate::scheduler;

thread_local! {
    /// The socket that the thread has written to since its last read.
    static SENT_TO: Cell<Option<c_int>> = const { Cell::new(None) };
    /// Whether its last read that found nothing was a blocking one. An event loop is not delayed.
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

pub(super) fn note_empty_read(is_blocking: bool) {
    READS_BLOCK.set(is_blocking);
}
