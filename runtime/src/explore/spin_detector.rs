//! Notices that an explored thread spins, so that the others can be run first.
//!
//! Replay strings count on these rules: changing one needs a new version of the string.

#![forbid(unsafe_code)]

use std::ptr;

use crate::task::wait_reason::Site;

/// A thread that comes back to an operation this often, with nothing changed by anybody, spins.
const IDLE_REPEATS: u32 = 2;

/// A loop that changes things, such as one that takes a lock to read a flag, may be waiting too. So
/// others also go first after every so many repeats.
const REPEATS: u32 = 16;

/// How often a patient schedule lets a thread come back to one operation before all that counts.
pub(super) const PATIENCE: u32 = 10_000;

/// When a thread that repeats itself gives way. The number is the version of the replay string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SpinRule {
    /// At once, which keeps the search of a spin lock small.
    Eager = 1,
    /// Only when it has gone on for very long, since a loop may end by itself.
    Patient = 2,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Repetition {
    None,
    /// By the eager rule it spins, and the patient one lets it go on.
    Tolerated(Operation),
    Spinning(Operation),
}

/// An operation's source line and verb. Destructors have no line, and one line may have several
/// steps.
pub(super) type Operation = (Option<Site>, &'static str);

struct Visit {
    operation: Operation,
    object: usize,
    version: u64,
    idle_repeats: u32,
    repeats: u32,
    /// How many operations the thread had done when it was last here.
    seen_at: u32,
}

/// The operations that one thread has done.
#[derive(Default)]
pub(super) struct SpinDetector {
    visits: Vec<Visit>,
    operations: u32,
}

/// Equal addresses are only a short cut: one line or verb may have several.
fn is_same((site, verb): Operation, (other_site, other_verb): Operation) -> bool {
    (site.map(ptr::from_ref) == other_site.map(ptr::from_ref) || site == other_site)
        && (ptr::eq(verb, other_verb) || verb == other_verb)
}

impl SpinDetector {
    pub(super) fn cleared(mut self) -> SpinDetector {
        self.visits.clear();
        self.operations = 0;
        self
    }

    /// For a thread that has run out of patience: whether `operation` is no part of its present loop.
    pub(super) fn has_left(&self, operation: Operation) -> bool {
        self.visits.iter().any(|visit| {
            is_same(visit.operation, operation) && self.operations - visit.seen_at >= PATIENCE
        })
    }

    /// Records an operation, and says whether the thread spins. `version` counts the changes to
    /// shared state so far.
    pub(super) fn visit(
        &mut self,
        operation: Operation,
        object: usize,
        version: u64,
        rule: SpinRule,
    ) -> Repetition {
        self.operations = self.operations.saturating_add(1);
        let seen_at = self.operations;
        let Some(visit) = self.visits.iter_mut().find(|visit| is_same(visit.operation, operation))
        else {
            self.visits.push(Visit {
                operation,
                object,
                version,
                idle_repeats: 0,
                repeats: 0,
                seen_at,
            });
            return Repetition::None;
        };
        let is_idle = (visit.object, visit.version) == (object, version);
        (visit.object, visit.version, visit.seen_at) = (object, version, seen_at);
        visit.idle_repeats = if is_idle { visit.idle_repeats + 1 } else { 0 };
        visit.repeats += 1;
        if visit.idle_repeats < IDLE_REPEATS && !visit.repeats.is_multiple_of(REPEATS) {
            Repetition::None
        } else if rule == SpinRule::Patient && visit.repeats < PATIENCE {
            Repetition::Tolerated(operation)
        } else {
            Repetition::Spinning(operation)
        }
    }
}
