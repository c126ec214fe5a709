//! Lets an inspector read the stack of a green thread that is not running.
//!
//! The inspector sets the thread's `is_suspended` flag and then reads its state. A thread that is
//! continued reads the flag before it leaves the switch, and waits there. Between a parked thread's
//! change of state and that read lies the atomic update that takes it off a queue, so one of the two
//! sees the other. A ready thread has no such barrier, so for those the kernel makes one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::arch::{self, Registers};
use crate::sync::spin::wait_until;
use crate::sys;
use crate::task::{
    Local, NoPreempt, Snapshot, State, Task, TaskRef, ThreadState, thread_stack, wait_reason,
};

/// For a thread that has just been continued.
#[inline]
pub(super) fn wait_while_suspended(task: &Task) {
    if task.green.is_suspended.load(Acquire) {
        wait_until(|| !task.green.is_suspended.load(Acquire));
    }
}

/// Runs `read`, which must not allocate, while `task` cannot get out of a switch.
fn while_suspended<R>(task: &Task, read: impl FnOnce() -> R) -> R {
    let _guard = NoPreempt::new();
    while task.green.is_suspended.swap(true, SeqCst) {
        wait_while_suspended(task);
    }
    let result = read();
    task.green.is_suspended.store(false, Release);
    result
}

/// Every green thread that has not ended.
pub(crate) fn snapshots() -> impl Iterator<Item = Snapshot> {
    thread_stack::tasks().filter_map(snapshot_of)
}

/// `None` if `task` has ended.
pub(crate) fn snapshot_of(task: TaskRef) -> Option<Snapshot> {
    if task.has_ended() {
        return None;
    }
    let snapshot = while_suspended(&task, || {
        let state = match task.green.state() {
            State::Parked => ThreadState::Parked,
            State::New | State::Ready => ThreadState::Ready,
            State::Running | State::Finished => ThreadState::Running,
        };
        let address = match task.green.thread_pointer() {
            0 => 0,
            theirs => Local::get().address_under(theirs),
        };
        let mut snapshot =
            Snapshot { task: None, address, is_green: true, state, wait: None, has_timeout: false };
        if state == ThreadState::Parked {
            // SAFETY: a parked thread has begun, so that is its `Local`, and it cannot leave its wait.
            unsafe {
                let local = &*(address as *const Local);
                snapshot.wait = wait_reason::read_of(local);
                snapshot.has_timeout = local.has_timer.load(Relaxed);
            }
        }
        snapshot
    });
    Some(Snapshot { task: Some(task), ..snapshot })
}

/// A buffer for the frames of one thread after another.
#[derive(Default)]
pub(crate) struct StackCopy(Vec<usize>);

impl StackCopy {
    /// Calls `walk` so that an unwinder sees the frames of `task` as its callers. Does nothing if the
    /// thread is running, has not begun, or is on a stack of its own.
    pub(crate) fn unwind_from(&mut self, task: &Task, walk: &mut dyn FnMut()) {
        if let Some(mut registers) = self.copy(task) {
            registers.relocate(&mut self.0);
            // SAFETY: the registers are relocated to the whole copy, which stays as it is.
            unsafe { registers.call_from_synthetic_frame(walk) };
        }
    }

    fn copy(&mut self, task: &Task) -> Option<Registers> {
        let words = &mut self.0;
        loop {
            words.clear();
            let (registers, needed) = while_suspended(task, || {
                let has_begun = task.green.thread_pointer() != 0;
                let is_still = task.green.is(State::Parked)
                    || (sys::barrier_on_all_threads() && task.green.is(State::Ready));
                if !has_begun || !is_still {
                    return None;
                }
                // SAFETY: the thread is switched out and suspended, and we only read.
                let (registers, frames) =
                    unsafe { (task.green.context().registers(), task.green.stack()?.frames()) };
                let top = Some(registers.stack_pointer()).filter(|top| frames.contains(top))?;
                let needed = (frames.end - top) / size_of::<usize>();
                if needed <= words.capacity() {
                    // SAFETY: the stack is mapped and there is room. Other threads may be writing to
                    // values that they borrow from it, so it is read by an instruction, not as Rust data.
                    unsafe {
                        arch::copy_words(top, words.as_mut_ptr(), needed);
                        words.set_len(needed);
                    }
                }
                Some((registers, needed))
            })?;
            if words.len() == needed {
                return Some(registers);
            }
            words.reserve(needed);
        }
    }
}
