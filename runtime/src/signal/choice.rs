//! Settles which signal the process uses for ticks.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::c_int;

use super::{actions, setxid};
use crate::settings::{invalid, variable};

/// The ordinary signals that mean nothing to the kernel unless a program asks for them.
const NAMED: [(&str, c_int); 6] = [
    ("ALRM", libc::SIGALRM),
    ("URG", libc::SIGURG),
    ("USR1", libc::SIGUSR1),
    ("USR2", libc::SIGUSR2),
    ("VTALRM", libc::SIGVTALRM),
    ("PROF", libc::SIGPROF),
];

fn is_suitable(signal: &c_int) -> bool {
    NAMED.iter().any(|(_, named): &(&str, c_int)| named == signal)
        || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(signal)
}

fn accepts() -> String {
    let names: String = NAMED.map(|(name, _): (&str, c_int)| format!("SIG{name}, ")).concat();
    format!(
        "{names}or a real-time signal's number from {} to {}",
        libc::SIGRTMIN(),
        libc::SIGRTMAX()
    )
}

fn parse(text: &str) -> Option<c_int> {
    let text: String = text.to_ascii_uppercase();
    let name: &str = text.strip_prefix("SIG").unwrap_or(&text);
    let named: Option<&(&str, c_int)> =
        NAMED.iter().find(|(known, _): &&(&str, c_int)| *known == name);
    named.map(|&(_, signal): &(&str, c_int)| signal).or(text.parse().ok()).filter(is_suitable)
}

/// Installs the runtime's handlers if this is its first start, and returns the signal for ticks.
pub(crate) fn take_over(wish: Option<c_int>) -> io::Result<c_int> {
    static CHOSEN: Mutex<Option<c_int>> = Mutex::new(None);
    let mut chosen: MutexGuard<'_, Option<c_int>> =
        CHOSEN.lock().unwrap_or_else(PoisonError::into_inner);
    let refuse = |wish: c_int, why: String| -> io::Error {
        invalid(format!("RuntimeBuilder::preemption_signal was given {wish}, but {why}"))
    };
    let signal: c_int = match (wish, *chosen) {
        (Some(wish), _) if !is_suitable(&wish) => {
            return Err(refuse(wish, format!("accepts {}", accepts())));
        }
        (Some(wish), Some(signal)) if wish != signal => {
            let why: String = format!(
                "an earlier runtime chose {signal} for the whole process; set FESCUE_SIGNAL"
            );
            return Err(refuse(wish, why));
        }
        (_, Some(signal)) => return Ok(signal),
        (Some(wish), None) => wish,
        (None, None) => variable("FESCUE_SIGNAL", accepts, parse)?.unwrap_or(libc::SIGALRM),
    };
    actions::take_over(signal);
    setxid::wrap_handler();
    Ok(*chosen.insert(signal))
}
