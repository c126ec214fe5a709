//! Lets an inspector read the stack of a green thread that is not running.
//!
//! The inspector sets the thread's `held` flag and then reads its state. A thread that is continued
//! reads the flag before it leaves the switch, and waits there. Between a parked thread's change of
//! state and that read lies the locked instruction that takes it off a queue, so one of the two sees
//! the other. A ready thread has no such barrier, so for those the kernel makes one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::context::{self, Registers};
use crate::control::{Control, State};
use crate::label;
use crate::local::{Local, NoPreempt};
use crate::sighting::{Sighting, ThreadState};
use crate::slot;
use crate::spin_lock::wait_until;
use crate::sys::raw;
use crate::task::TaskRef;

/// For a thread that has just been continued.
#[inline]
pub(super) fn wait_for_inspector(control: &Control) {
    if control.held.load(Acquire) {
        wait_until(|| !control.held.load(Acquire));
    }
}

/// Runs `read`, which must not allocate, while `task` cannot get out of a switch.
fn holding<R>(task: &TaskRef, read: impl FnOnce(&Control) -> R) -> R {
    let _guard = NoPreempt::new();
    while task.green.held.swap(true, SeqCst) {
        wait_for_inspector(&task.green);
    }
    let result: R = read(&task.green);
    task.green.held.store(false, Release);
    result
}

/// Every green thread that has not ended.
pub(crate) fn sightings() -> impl Iterator<Item = Sighting> {
    slot::tenants().filter_map(sight)
}

/// `None` if `task` has ended.
pub(crate) fn sight(task: TaskRef) -> Option<Sighting> {
    if task.has_ended() {
        return None;
    }
    let mut sighting = holding(&task, |control| {
        let state = match control.state() {
            State::Parked => ThreadState::Parked,
            State::Unborn | State::Ready => ThreadState::Ready,
            State::Running | State::Finished => ThreadState::Running,
        };
        let mark = match control.context.thread_pointer() {
            0 => 0,
            theirs => theirs - (context::thread_pointer() - label::own_mark()),
        };
        let mut sighting =
            Sighting { task: None, mark, is_green: true, state, wait: None, has_timeout: false };
        if state == ThreadState::Parked {
            // SAFETY: a parked thread has begun, its mark is its `Local`, and we hold it in its wait.
            unsafe {
                let local = &*(mark as *const Local);
                sighting.wait = label::read(local.label.load(Relaxed));
                sighting.has_timeout = local.has_timer.load(Relaxed);
            }
        }
        sighting
    });
    sighting.task = Some(task);
    Some(sighting)
}

/// Copies the frames of `task` to `words`, and returns its registers, unless it is running, has not
/// begun, or is on a stack of its own.
pub(crate) fn copy_stack(task: &TaskRef, words: &mut Vec<usize>) -> Option<Registers> {
    loop {
        words.clear();
        let (registers, needed) = holding(task, |control| {
            let has_begun = control.context.thread_pointer() != 0;
            let is_still = control.is(State::Parked)
                || (raw::barrier_on_all_threads() && control.is(State::Ready));
            let registers = (has_begun && is_still).then(|| control.context.registers())?;
            let frames = Some(control.slot().frames()).filter(|f| f.contains(&registers.rsp))?;
            let needed = (frames.end - registers.rsp) / size_of::<usize>();
            if needed <= words.capacity() {
                // SAFETY: the stack is mapped and there is room. Other threads may be writing to
                // values that they borrow from it, so it is read by an instruction, not as Rust data.
                unsafe {
                    context::copy_words(registers.rsp, words.as_mut_ptr(), needed);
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
