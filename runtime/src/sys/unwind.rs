//! The system's unwinder.
//!
//! It trusts each function's unwind information, which is wrong at some instructions, and it may
//! then read from any address. So a walk of a thread that was stopped just anywhere survives faults.

use std::cell::Cell;
use std::ffi::c_void;
use std::ops::{ControlFlow, Range};

use libc::c_int;

use super::signals::{self, bit};
use crate::arch::call_with_recovery;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        all: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_GetCFA(frame: *mut c_void) -> usize;
    safe fn _Unwind_FindEnclosingFunction(address: usize) -> usize;
}

thread_local!(static RECOVERY_POINT: Cell<usize> = const { Cell::new(0) });

#[derive(Clone, Copy)]
pub(crate) struct Frame {
    /// Where it goes on. Zero ends a stack.
    pub(crate) address: usize,
    pub(crate) stack_pointer: usize,
}

/// The start of the function that goes on at `address`, or zero.
pub(crate) fn function_at(address: usize) -> usize {
    _Unwind_FindEnclosingFunction(address)
}

/// Shows `visit` the calling thread's frames, innermost first.
pub(crate) fn walk(mut visit: &mut dyn FnMut(Frame) -> ControlFlow<()>) {
    extern "C" fn pass_on(frame: *mut c_void, visit: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a valid frame, and the pointer that it is given below.
        unsafe {
            let visit: &mut &mut dyn FnMut(Frame) -> ControlFlow<()> = &mut *visit.cast();
            let frame =
                Frame { address: _Unwind_GetIP(frame), stack_pointer: _Unwind_GetCFA(frame) };
            visit(frame).is_break().into()
        }
    }
    // SAFETY: `pass_on` has the signature that the unwinder expects.
    unsafe { _Unwind_Backtrace(pass_on, (&raw mut visit).cast()) };
}

/// Puts the calling thread's frames that lie in `stack` in `frames`, as far as they make sense. Says
/// whether that is all of them, in which case another walk would be safe.
///
/// The caller must stay on its OS thread. `frames` must have room for a frame for each word.
pub(crate) fn walk_doubtful(stack: Range<usize>, frames: &mut Vec<Frame>) -> bool {
    extern "C" fn call(walk: &mut &mut dyn FnMut()) {
        walk();
    }
    let mut makes_sense = true;
    let mut visit = |frame: Frame| {
        let last = frames.last().map(|last| last.stack_pointer);
        if frame.address == 0 || (last.is_none() && !stack.contains(&frame.stack_pointer)) {
            return ControlFlow::Continue(());
        }
        // A function that calls none may have no frame at all.
        makes_sense = (last.unwrap_or(0)..=stack.end).contains(&frame.stack_pointer)
            && frames.len() < frames.capacity();
        if !makes_sense {
            return ControlFlow::Break(());
        }
        frames.push(frame);
        // Without unwind information it reads the code, which may be unmapped by the next walk.
        makes_sense = function_at(frame.address) != 0 || function_at(frame.address + 1) != 0;
        if makes_sense { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    // A fault in a handler of the program's must not be taken for ours.
    let mask = signals::set_mask(signals::ALL & !bit(libc::SIGSEGV) & !bit(libc::SIGBUS));
    let mut walk_all: &mut dyn FnMut() = &mut || walk(&mut visit);
    let point = RECOVERY_POINT.with(Cell::as_ptr);
    // SAFETY: the point is our own thread's. The unwinder holds no lock while it reads the stack.
    let has_returned = unsafe { call_with_recovery(&mut walk_all, call, point) };
    RECOVERY_POINT.set(0);
    signals::set_mask(mask);
    has_returned && makes_sense
}

/// For a handler of a fault: where to go on, if the thread is in [`walk_doubtful`].
pub(crate) fn recovery_point() -> Option<usize> {
    Some(RECOVERY_POINT.get()).filter(|&point| point != 0)
}
