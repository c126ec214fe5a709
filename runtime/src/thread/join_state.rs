//! Decides, between a thread and its handle, who owns the result and who owns the handle's waker.
//!
//! The thread changes the state once. Whichever of the two comes second drops a result that nobody will take.

use crate::sync::atomic::AtomicU8;
use crate::sync::atomic::Ordering::{AcqRel, Acquire};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Running,
    /// The handle has left a waker.
    Awaited,
    Returned,
    Detached,
}

pub(super) struct JoinState(AtomicU8);

impl JoinState {
    #[inline]
    pub(super) fn new() -> JoinState {
        JoinState(AtomicU8::new(Stage::Running as u8))
    }

    #[inline]
    pub(super) fn has_result(&self) -> bool {
        self.0.load(Acquire) == Stage::Returned as u8
    }

    /// For the thread as it returns, or the handle as it goes. Whoever finds `Awaited` owns the waker.
    #[inline]
    pub(super) fn end(&self, stage: Stage) -> Stage {
        use Stage::{Awaited, Detached, Returned, Running};
        [Running, Awaited, Returned, Detached][usize::from(self.0.swap(stage as u8, AcqRel)) % 4]
    }

    /// For the handle: true once it has left a waker for the thread to call, and false if that has returned.
    /// Where it owns the waker's place, it calls `clear` to drop what is there, and `fill`.
    pub(super) fn leave_waker(&self, clear: impl Fn(), fill: impl FnOnce()) -> bool {
        let change =
            |from: Stage, to: Stage| self.0.compare_exchange(from as u8, to as u8, AcqRel, Acquire);
        match change(Stage::Awaited, Stage::Running) {
            Ok(_) => clear(),
            Err(stage) if stage == Stage::Returned as u8 => return false,
            Err(_) => {}
        }
        fill();
        change(Stage::Running, Stage::Awaited).inspect_err(|_| clear()).is_ok()
    }
}
