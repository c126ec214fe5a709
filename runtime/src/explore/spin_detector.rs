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

/// An operation's source line and verb. Destructors have no line, and one line may have several
/// steps.
type Operation = (Option<Site>, &'static str);

struct Visit {
    operation: Operation,
    object: usize,
    version: u64,
    idle_repeats: u32,
    repeats: u32,
}

/// The operations that one thread has done.
#[derive(Default)]
pub(super) struct SpinDetector(Vec<Visit>);

/// Equal addresses are only a short cut: one line or verb may have several.
fn is_same((site, verb): Operation, (other_site, other_verb): Operation) -> bool {
    (site.map(ptr::from_ref) == other_site.map(ptr::from_ref) || site == other_site)
        && (ptr::eq(verb, other_verb) || verb == other_verb)
}

impl SpinDetector {
    pub(super) fn cleared(mut self) -> SpinDetector {
        self.0.clear();
        self
    }

    /// Records an operation, and returns whether the thread spins. `version` counts the changes to
    /// shared state so far.
    pub(super) fn visit(&mut self, operation: Operation, object: usize, version: u64) -> bool {
        let Some(visit) = self.0.iter_mut().find(|visit| is_same(visit.operation, operation))
        else {
            self.0.push(Visit { operation, object, version, idle_repeats: 0, repeats: 0 });
            return false;
        };
        let is_idle = (visit.object, visit.version) == (object, version);
        (visit.object, visit.version) = (object, version);
        visit.idle_repeats = if is_idle { visit.idle_repeats + 1 } else { 0 };
        visit.repeats += 1;
        visit.idle_repeats >= IDLE_REPEATS || visit.repeats.is_multiple_of(REPEATS)
    }
}
