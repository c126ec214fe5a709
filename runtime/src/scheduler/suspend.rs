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
use crate::sys::unwind::{Frame, walk_doubtful};
use crate::task::{
    Local, NoPreempt, Pinned, Snapshot, State, Task, TaskRef, ThreadState, thread_stack,
    wait_reason,
};
use crate::tls::std_id;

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
        let (address, std_id) = match task.green.thread_pointer() {
            0 => (0, None),
            // SAFETY: the address space of stacks is kept. What is read counts only if the thread has not ended.
            theirs => (Local::get().address_under(theirs), unsafe { std_id::of(theirs) }),
        };
        let mut snapshot = Snapshot {
            task: None,
            identity: None,
            address,
            std_id,
            is_green: true,
            state,
            wait: None,
            has_timeout: false,
        };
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
    (!task.has_ended()).then(|| Snapshot { task: Some(task), ..snapshot })
}

/// A buffer for the frames of one thread after another.
#[derive(Default)]
pub(crate) struct StackCopy {
    words: Vec<usize>,
    frames: Vec<Frame>,
}

impl StackCopy {
    /// Calls `walk` with the frames of `task`, so that an unwinder sees them as its callers. They are
    /// cut short where they stop making sense. Does nothing if the thread is running, has not begun,
    /// or is on a stack of its own.
    pub(crate) fn unwind_from(&mut self, task: &Task, walk: &mut dyn FnMut(&[Frame])) {
        let Some((mut registers, limit)) = self.copy(task) else { return };
        registers.relocate(&mut self.words, limit);
        self.frames.clear();
        self.frames.reserve(self.words.len() + 1);
        while !self.is_safe_to_walk(&registers) {
            if !self.cut_last_frame() {
                return;
            }
        }
        let _pinned = arch::walk_changes_os_thread().then(Pinned::new);
        // SAFETY: the registers are relocated to the whole copy, which stays as it is.
        unsafe { registers.call_from_synthetic_frame(&mut || walk(&self.frames)) };
    }

    fn is_safe_to_walk(&mut self, registers: &Registers) -> bool {
        let (_pinned, copy, mut is_safe) = (Pinned::new(), self.words.as_ptr_range(), false);
        self.frames.clear();
        let mut check =
            || is_safe = walk_doubtful(copy.start as usize..copy.end as usize, &mut self.frames);
        // SAFETY: the registers are relocated to the whole copy, which stays as it is meanwhile.
        unsafe { registers.call_from_synthetic_frame(&mut check) };
        is_safe
    }

    /// Zeroes the address by which the unwinder found the last frame. False if that is not in the copy.
    fn cut_last_frame(&mut self) -> bool {
        let [.., callee, last] = self.frames[..] else { return false };
        let start = self.words.as_ptr().addr();
        let [from, to] =
            [callee, last].map(|frame| (frame.stack_pointer - start) / size_of::<usize>());
        let found = self.words[from..to].iter_mut().filter(|word| **word == last.address);
        found.map(|word| *word = 0).count() > 0
    }

    /// Returns the registers, and the lowest address of the stack.
    fn copy(&mut self, task: &Task) -> Option<(Registers, usize)> {
        let words = &mut self.words;
        loop {
            words.clear();
            let (registers, limit, needed) = while_suspended(task, || {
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
                Some((registers, frames.start, needed))
            })?;
            if words.len() == needed {
                return Some((registers, limit));
            }
            words.reserve(needed);
        }
    }
}
