//! A schedule written down, and its form as a replay string.
//!
//! A schedule is told by its detours from the plain one, in which a thread runs until it must stop
//! and the lowest-numbered that can goes next. Version 1 of the string is
//!
//! ```text
//! fescue1:<detours>:<steps>:<fingerprint>:<checksum>
//! ```
//!
//! Detours are joined by `_`. Each is `thread.decision.target`: at that thread's own decision of that
//! number, run thread `target`, or take that alternative. The fingerprint covers who took each step
//! and how the schedule failed. The checksum covers all before it. Both are 32-bit FNV-1a, in hex.

use std::error::Error;
use std::fmt;

const PREFIX: &str = "fescue";
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Detour {
    pub(super) thread: usize,
    pub(super) decision: usize,
    pub(super) target: usize,
}

impl Detour {
    pub(super) fn place(&self) -> (usize, usize) {
        (self.thread, self.decision)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Script {
    pub(super) detours: Vec<Detour>,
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

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let detour = |d: &Detour| format!("{}.{}.{}", d.thread, d.decision, d.target);
        let detours = self.detours.iter().map(detour).collect::<Vec<String>>().join("_");
        let body = format!("{PREFIX}{VERSION}:{detours}:{}:{:08x}", self.steps, self.fingerprint);
        write!(f, "{body}:{:08x}", hash(body.bytes()))
    }
}

impl Script {
    /// Allows for what copying from a terminal adds: white space anywhere, and quotes around it.
    pub(super) fn parse(text: &str) -> Result<Script, ReplayError> {
        let text: String = text.split_whitespace().collect();
        let text = text.trim_matches(['"', '\'', '`', '\u{feff}']);
        let version: Option<u32> =
            text.strip_prefix(PREFIX).and_then(|rest| rest.split_once(':')?.0.parse().ok());
        match version {
            Some(VERSION) => Script::parse_fields(text).ok_or(ReplayError::Damaged),
            Some(later) if later > VERSION => Err(ReplayError::UnknownVersion(later)),
            _ => Err(ReplayError::Damaged),
        }
    }

    fn parse_fields(text: &str) -> Option<Script> {
        let [_, detours, steps, fingerprint, _]: [&str; 5] =
            text.split(':').collect::<Vec<&str>>().try_into().ok()?;
        let detour = |text: &str| -> Option<Detour> {
            let numbers: Vec<usize> =
                text.split('.').map(|n| n.parse().ok()).collect::<Option<Vec<usize>>>()?;
            let [thread, decision, target]: [usize; 3] = numbers.try_into().ok()?;
            Some(Detour { thread, decision, target })
        };
        let script = Script {
            detours: detours.split_terminator('_').map(detour).collect::<Option<Vec<Detour>>>()?,
            steps: steps.parse().ok()?,
            fingerprint: u32::from_str_radix(fingerprint, 16).ok()?,
        };
        // Writing it out again checks the checksum.
        (script.to_string() == text).then_some(script)
    }
}
