//! How one thread of an exploration tells the next to go on.
//!
//! One green thread waits for a cue, and it is not given again before that thread has taken it.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::identity::own_task;
use crate::label::{Nature, WaitKind, labelled};
use crate::local::NoPreempt;
use crate::park::block::{block, unblock};
use crate::parker::Parker;
use crate::sys::NEVER;
use crate::task::Task;

static TURN: WaitKind = WaitKind { noun: "exploration", nature: Nature::Explored };

pub(super) struct Cue {
    parker: Parker,
    waiter: AtomicPtr<Task>,
}

impl Cue {
    pub(super) fn new() -> Cue {
        Cue { parker: Parker::opened(), waiter: AtomicPtr::default() }
    }

    pub(super) fn give(&self) {
        let waiter = || self.waiter.load(Relaxed);
        // SAFETY: the parker is borrowed, and its one waiter names itself before it parks.
        unsafe { unblock(NonNull::from(&self.parker), waiter, &NoPreempt::new()) };
    }

    pub(super) fn wait(&self) {
        self.waiter.store(own_task().as_ptr(), Relaxed);
        while !labelled(&TURN, 0, None, None, || block(&self.parker, NEVER)) {}
        self.parker.open();
    }
}
