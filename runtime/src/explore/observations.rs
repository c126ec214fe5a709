//! What an exploration notices about the limits of its own search.

#![forbid(unsafe_code)]

use super::spin_detector::Operation;
use crate::task::step::{StepKind, YIELD};

/// It lasts over all the schedules of one search.
#[derive(Default)]
pub(super) struct Observations {
    /// In the last schedule, each operation at which a thread had to give way though it could go on.
    pub(super) cuts: Vec<Operation>,
    /// A thread that would have had to give way went on, and left its loop by itself.
    pub(super) has_finite_loop: bool,
    /// A thread waited on a futex that is not fescue's.
    pub(super) has_foreign_wait: bool,
    pub(super) has_spawned: bool,
    pub(super) have_threads_met: bool,
    /// Until then, each object of the last schedule with the thread that came to it.
    objects: Vec<(usize, usize)>,
}

/// More are not remembered, so that a step stays cheap.
const MOST_OBJECTS: usize = 256;

impl Observations {
    pub(super) fn begin_schedule(&mut self) {
        self.cuts.clear();
        self.objects.clear();
    }

    /// For the stack of a thread that ends, where the next may have objects of its own.
    #[cfg(green)]
    pub(super) fn forget_objects_in(&mut self, stack: std::ops::Range<usize>) {
        self.objects.retain(|(object, _)| !stack.contains(object));
    }

    pub(super) fn note_step(&mut self, thread: usize, kind: &StepKind, object: usize) {
        if self.have_threads_met || kind.verb.is_empty() || kind.verb == YIELD.verb {
            return;
        }
        match self.objects.iter().find(|(known, _)| *known == object) {
            // A step such as `select!` or `park` does not say whom it meets.
            _ if object == 0 || self.objects.len() == MOST_OBJECTS => self.have_threads_met = true,
            Some(&(_, first)) => self.have_threads_met = first != thread,
            None => self.objects.push((object, thread)),
        }
    }
}
