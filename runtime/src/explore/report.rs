//! The verdict of an exploration that found no failure.

#![forbid(unsafe_code)]

use std::fmt;

use super::strategy::Coverage;

/// An exploration that found no failure. Its `Display` also says what the exploration could not see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub(super) schedules: u64,
    pub(super) coverage: Coverage,
    pub(super) has_cut_loops: bool,
    pub(super) has_foreign_wait: bool,
    pub(super) has_diverged: bool,
    pub(super) have_threads_never_met: bool,
}

impl Report {
    /// How many different schedules ran.
    #[must_use]
    pub fn schedules(&self) -> u64 {
        self.schedules
    }

    /// Whether that was all the orders of the operations that an exploration can see.
    #[must_use]
    pub fn coverage(&self) -> Coverage {
        self.coverage
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |is_one: bool| if is_one { "" } else { "s" };
        write!(f, "{} schedule{} passed", self.schedules, plural(self.schedules == 1))?;
        match self.coverage {
            Coverage::All => write!(f, ": every order of the visible operations"),
            Coverage::UpToPreemptions(most) => {
                write!(
                    f,
                    ": every order of the visible operations with at most {most} preemption{}",
                    plural(most == 1)
                )
            }
            Coverage::Sample => write!(f, ", which is a sample"),
        }?;
        let caveats = [
            (
                self.has_cut_loops,
                "a thread that kept repeating itself was made to give way, so not every number of repeats was tried",
            ),
            (
                self.has_foreign_wait,
                "a thread waited in a lock that is not fescue's, where taking a free one is not visible",
            ),
            (
                self.has_diverged,
                "that lock, or state left in a static, made the runs differ, so the orderly search was given up",
            ),
            (
                self.have_threads_never_met,
                "the threads met at no visible operation, so nothing that they share was checked; use the \
                 locks of fescue::sync and the atomics of fescue::explore::atomic",
            ),
        ];
        caveats
            .iter()
            .filter(|(applies, _)| *applies)
            .try_for_each(|(_, text)| write!(f, "; {text}"))
    }
}
