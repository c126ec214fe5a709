//! Tries every schedule, depth first.

use super::{Coverage, Move, Strategy};

/// Tries every schedule that has at most a given number of preemptions and spurious wake-ups.
///
/// Most bugs need no more than two, and each one more multiplies the number of schedules.
#[derive(Clone, Debug)]
pub struct Exhaustive {
    bound: usize,
    /// The choices of the schedule under way.
    path: Vec<ChoicePoint>,
    depth: usize,
    preemptions: usize,
    has_begun: bool,
    bound_has_mattered: bool,
    /// A schedule has ended before it came to all the choice points that it was to repeat.
    has_diverged: bool,
}

#[derive(Clone, Copy, Debug)]
struct ChoicePoint {
    taken: usize,
    allowed: usize,
}

impl Exhaustive {
    /// `usize::MAX` puts no bound on preemptions.
    #[must_use]
    pub fn up_to(preemptions: usize) -> Exhaustive {
        Exhaustive {
            bound: preemptions,
            path: Vec::new(),
            depth: 0,
            preemptions: 0,
            has_begun: false,
            bound_has_mattered: false,
            has_diverged: false,
        }
    }
}

impl Strategy for Exhaustive {
    fn next_schedule(&mut self) -> bool {
        self.has_diverged |= self.depth < self.path.len();
        (self.depth, self.preemptions) = (0, 0);
        while self.path.pop_if(|point| point.taken + 1 == point.allowed).is_some() {}
        match self.path.last_mut() {
            Some(point) => point.taken += 1,
            None if self.has_begun => return false,
            None => self.has_begun = true,
        }
        true
    }

    fn choose(&mut self, moves: &[Move]) -> Option<usize> {
        if self.has_diverged {
            return None;
        }
        let may_force = self.preemptions < self.bound;
        let allowed = || (0..moves.len()).filter(|&index| may_force || !moves[index].is_forced());
        let count = allowed().count();
        self.bound_has_mattered |= count < moves.len();
        if self.depth == self.path.len() {
            self.path.push(ChoicePoint { taken: 0, allowed: count });
        }
        let point = Some(self.path[self.depth]).filter(|point| point.allowed == count)?;
        let index = allowed().nth(point.taken)?;
        self.depth += 1;
        self.preemptions += usize::from(moves[index].is_forced());
        Some(index)
    }

    fn coverage(&self) -> Coverage {
        if self.has_diverged {
            Coverage::Sample
        } else if self.bound_has_mattered {
            Coverage::UpToPreemptions(self.bound)
        } else {
            Coverage::All
        }
    }
}
