//! Deadlock detection, and the report that it makes.

mod check;
mod cycles;
#[cfg(green)]
mod global;
mod policy;

use std::fmt;

use super::dump;
use super::thread_info::ThreadInfo;

pub(crate) use check::check_deadlocks;
pub(crate) use policy::check_policy;
pub use policy::on_deadlock;

/// Threads that will wait for ever. Its `Display` is the report.
#[derive(Clone, Debug)]
pub struct Deadlock {
    threads: Vec<ThreadInfo>,
    is_cycle: bool,
}

impl Deadlock {
    /// The threads. In a cycle, each waits for the next, and the last for the first.
    #[must_use]
    pub fn threads(&self) -> &[ThreadInfo] {
        &self.threads
    }

    /// True if these threads wait for each other while others may run on. False if every thread of
    /// the program waits, with nobody left to wake any.
    #[must_use]
    pub fn is_cycle(&self) -> bool {
        self.is_cycle
    }
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_cycle {
            write!(f, "deadlock: every thread waits, and none is left to wake another")?;
            dump::write_groups(f, &self.threads)?;
            return write!(
                f,
                "\n  If the program only waits to be killed, have one thread sleep in a loop, or set FESCUE_ON_DEADLOCK=off."
            );
        }
        match self.threads.len() {
            1 => write!(f, "deadlock: a thread waits for itself")?,
            count => write!(f, "deadlock: {count} threads wait for each other")?,
        }
        self.threads
            .iter()
            .take(dump::MOST_ENTRIES)
            .try_for_each(|thread| write!(f, "\n  {thread}"))?;
        dump::write_left_out(f, self.threads.len().saturating_sub(dump::MOST_ENTRIES))
    }
}
