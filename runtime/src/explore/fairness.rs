//! Notices that a thread goes round in circles, so that the others get their turn.
//!
//! Replay strings count on these rules: changing one needs a new version of the string.

use std::ptr;

use crate::task::wait_reason::Site;

/// A thread that comes back to an operation this often, with nothing changed by anybody, spins.
const FUTILE_RETURNS: u32 = 2;

/// A loop that changes things, such as one that takes a lock to look at a flag, may be waiting too.
const RETURNS: u32 = 16;

/// A line and a verb. Destructors have no line, and one line may stand for several steps.
type Operation = (Option<Site>, &'static str);

struct Visit {
    operation: Operation,
    object: usize,
    version: u64,
    futile_returns: u32,
    returns: u32,
}

/// The operations that one thread has been to.
#[derive(Default)]
pub(super) struct Rut(Vec<Visit>);

/// Equal addresses are only a short cut: one line or verb may have several.
fn is_same((site, verb): Operation, (other_site, other_verb): Operation) -> bool {
    (site.map(ptr::from_ref) == other_site.map(ptr::from_ref) || site == other_site)
        && (ptr::eq(verb, other_verb) || verb == other_verb)
}

impl Rut {
    pub(super) fn cleared(mut self) -> Rut {
        self.0.clear();
        self
    }

    /// Notes an operation, when the world has changed `version` times. True if others go first.
    pub(super) fn visit(&mut self, operation: Operation, object: usize, version: u64) -> bool {
        let Some(visit) = self.0.iter_mut().find(|visit| is_same(visit.operation, operation))
        else {
            self.0.push(Visit { operation, object, version, futile_returns: 0, returns: 0 });
            return false;
        };
        let is_futile = (visit.object, visit.version) == (object, version);
        (visit.object, visit.version) = (object, version);
        visit.futile_returns = if is_futile { visit.futile_returns + 1 } else { 0 };
        visit.returns += 1;
        visit.futile_returns >= FUTILE_RETURNS || visit.returns.is_multiple_of(RETURNS)
    }
}
