//! Lets an inspector read the stack of a green thread that is not running.
//!
//! It reads only while the thread is suspended, which `task/suspension.rs` sees to.

use std::sync::atomic::Ordering::Relaxed;

use super::PreemptSignalBlock;
use crate::arch::{self, Registers};
use crate::sys;
use crate::sys::unwind::{Frame, walk_doubtful};
use crate::task::suspension::{Inspection, Inspectors};
use crate::task::{
    Local, NoPreempt, Pinned, Snapshot, State, Task, TaskRef, ThreadState, thread_stack,
    wait_reason,
};
use crate::tls::std_id;
use crate::tuning::STORES_VISIBLE_AFTER;

static INSPECTORS: Inspectors = Inspectors::new();

/// For a thread that has just been continued.
#[inline]
pub(super) fn wait_while_suspended(local: &Local) {
    #[cold]
    fn wait(local: &Local) {
        local.with_task(|task| task.green.suspension.wait());
    }
    if INSPECTORS.are_present() {
        wait(local);
    }
}

/// In a forked child.
pub(super) fn forget_inspectors() {
    INSPECTORS.forget_all();
}

/// Suspends one thread after another, for the price of one barrier.
#[derive(Default)]
struct Inspector(Option<Inspection<'static>>);

impl Inspector {
    /// Runs `read`, which must not allocate, while `task` cannot get out of a switch.
    fn while_suspended<R>(&mut self, task: &Task, read: impl FnOnce() -> R) -> R {
        let barrier = || {
            if !sys::barrier_on_all_threads() {
                sys::sleep_until(sys::now() + STORES_VISIBLE_AFTER);
            }
        };
        let inspection = self.0.get_or_insert_with(|| INSPECTORS.begin(barrier));
        let _guard = NoPreempt::new();
        task.green.suspension.during(inspection, read)
    }
}

/// Every green thread that has not ended.
pub(crate) fn snapshots() -> impl Iterator<Item = Snapshot> {
    let mut inspector = Inspector::default();
    thread_stack::tasks().filter_map(move |task| take_snapshot(task, &mut inspector))
}

/// `None` if `task` has ended.
pub(crate) fn snapshot_of(task: TaskRef) -> Option<Snapshot> {
    take_snapshot(task, &mut Inspector::default())
}

fn take_snapshot(task: TaskRef, inspector: &mut Inspector) -> Option<Snapshot> {
    if task.has_ended() {
        return None;
    }
    let snapshot = inspector.while_suspended(&task, || {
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
    inspector: Inspector,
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
        // `walk` may wait for a lock that a preempted thread holds, which then needs a spare.
        let _pinned = arch::walk_changes_os_thread().then(PreemptSignalBlock::before_wait);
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
            let (registers, limit, needed) = self.inspector.while_suspended(task, || {
                let has_begun = task.green.thread_pointer() != 0;
                let is_still = matches!(task.green.state(), State::Parked | State::Ready);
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
