//! A recorded schedule, and its form as a replay string.
//!
//! A schedule is recorded as its deviations from the default one, in which a thread runs until it
//! must stop and the lowest-numbered that can goes next. The string is
//!
//! ```text
//! fescue<version>:<deviations>:<steps>:<fingerprint>:<checksum>
//! ```
//!
//! Deviations are joined by `_`. Each is `thread.decision.target`: at that thread's own decision of
//! that number, run thread `target`, or take that alternative. The fingerprint covers who took each
//! step and how the schedule failed. The checksum covers all before it. Both are 32-bit FNV-1a, in
//! hex. The versions, 1 and 2, differ only in the [`SpinRule`].

#![forbid(unsafe_code)]

use std::error::Error;
use std::fmt;

use super::spin_detector::SpinRule;

const PREFIX: &str = "fescue";
const VERSION: u32 = SpinRule::Patient as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Deviation {
    pub(super) thread: usize,
    pub(super) decision: usize,
    pub(super) target: usize,
}

impl Deviation {
    pub(super) fn key(&self) -> (usize, usize) {
        (self.thread, self.decision)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Schedule {
    pub(super) rule: SpinRule,
    pub(super) deviations: Vec<Deviation>,
    pub(super) steps: usize,
    pub(super) fingerprint: u32,
}

/// Why [`replay`](super::replay) could not reproduce a failure.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplayError {
    /// The string is not a replay string, or part of it is missing or changed.
    Damaged,
    /// The string comes from a later release of fescue.
    UnknownVersion(u32),
    /// The program no longer does what it did under this schedule. The bug may be fixed.
    Diverged,
}

impl fmt::Display for ReplayError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ReplayError::Damaged => write!(
                f,
                "the replay string is damaged; copy it again, whole, from \"{PREFIX}\" on"
            ),
            ReplayError::UnknownVersion(version) => {
                write!(
                    f,
                    "the replay string has version {version}, and this fescue reads up to {VERSION}; upgrade it"
                )
            }
            ReplayError::Diverged => f.write_str(
                "the program no longer follows the replay string: it has changed, or is not \
                 deterministic; explore it afresh",
            ),
        }
    }
}

impl Error for ReplayError {}

pub(super) fn hash(bytes: impl IntoIterator<Item = u8>) -> u32 {
    bytes
        .into_iter()
        .fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let deviation = |d: &Deviation| format!("{}.{}.{}", d.thread, d.decision, d.target);
        let deviations = self.deviations.iter().map(deviation).collect::<Vec<String>>().join("_");
        let body = format!(
            "{PREFIX}{}:{deviations}:{}:{:08x}",
            self.rule as u32, self.steps, self.fingerprint
        );
        write!(f, "{body}:{:08x}", hash(body.bytes()))
    }
}

impl Schedule {
    /// Allows for what copying from a terminal adds: white space anywhere, and quotes around it.
    pub(super) fn parse(text: &str) -> Result<Schedule, ReplayError> {
        let text: String = text.split_whitespace().collect();
        let text = text.trim_matches(['"', '\'', '`', '\u{feff}']);
        let version =
            text.strip_prefix(PREFIX).and_then(|rest| rest.split_once(':')?.0.parse().ok());
        match version {
            Some(1) => Schedule::parse_fields(text, SpinRule::Eager).ok_or(ReplayError::Damaged),
            Some(2) => Schedule::parse_fields(text, SpinRule::Patient).ok_or(ReplayError::Damaged),
            Some(later) if later > VERSION => Err(ReplayError::UnknownVersion(later)),
            _ => Err(ReplayError::Damaged),
        }
    }

    fn parse_fields(text: &str, rule: SpinRule) -> Option<Schedule> {
        let [_, deviations, steps, fingerprint, _]: [&str; 5] =
            text.split(':').collect::<Vec<&str>>().try_into().ok()?;
        let deviation = |text: &str| {
            let numbers: Vec<usize> =
                text.split('.').map(|n| n.parse().ok()).collect::<Option<_>>()?;
            let [thread, decision, target]: [usize; 3] = numbers.try_into().ok()?;
            Some(Deviation { thread, decision, target })
        };
        let schedule = Schedule {
            rule,
            deviations: deviations.split_terminator('_').map(deviation).collect::<Option<_>>()?,
            steps: steps.parse().ok()?,
            fingerprint: u32::from_str_radix(fingerprint, 16).ok()?,
        };
        // Writing it out again checks the checksum.
        (schedule.to_string() == text).then_some(schedule)
    }
}
