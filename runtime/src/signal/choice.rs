//! Chooses the process's preemption signal.

use std::io;
use std::sync::{Mutex, PoisonError};

use libc::c_int;

use super::{actions, setxid};
use crate::config::{invalid, variable};
use crate::sys::process::PerProcess;
use crate::sys::signals;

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
    NAMED.iter().any(|(_, named)| named == signal)
        || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(signal)
}

fn accepts() -> String {
    let names = NAMED.map(|(name, _)| format!("SIG{name}, ")).concat();
    format!(
        "{names}or a real-time signal's number from {} to {}",
        libc::SIGRTMIN(),
        libc::SIGRTMAX()
    )
}

fn parse(text: &str) -> Option<c_int> {
    let text = text.to_ascii_uppercase();
    let name = text.strip_prefix("SIG").unwrap_or(&text);
    let named = NAMED.iter().find(|(known, _)| *known == name);
    named.map(|&(_, signal)| signal).or(text.parse().ok()).filter(is_suitable)
}

/// `SIGALRM`, unless the program blocks or ignores it. Workers would unblock it, and so take the
/// alarms that it means to collect with `sigwait` or `signalfd`; and a child would no longer
/// inherit the ignoring. `SIGURG` is harmless by default.
fn default_signal() -> c_int {
    let is_blocked = signals::mask() & signals::bit(libc::SIGALRM) != 0;
    let is_ignored = actions::kernel_action(libc::SIGALRM)
        .is_some_and(|action| action.sa_sigaction == libc::SIG_IGN);
    if is_blocked || is_ignored { libc::SIGURG } else { libc::SIGALRM }
}

/// Installs the runtime's handlers if this is its first start, and returns the preemption signal.
pub(crate) fn install_handlers(requested: Option<c_int>) -> io::Result<c_int> {
    static CHOSEN: PerProcess<Mutex<Option<c_int>>> = PerProcess::new(Mutex::default);
    let mut chosen = CHOSEN.lock().unwrap_or_else(PoisonError::into_inner);
    let refuse = |requested: c_int, why: String| {
        invalid(format!("RuntimeBuilder::preemption_signal was given {requested}, but {why}"))
    };
    let signal = match (requested, *chosen) {
        (Some(requested), _) if !is_suitable(&requested) => {
            return Err(refuse(requested, format!("accepts {}", accepts())));
        }
        (Some(requested), Some(signal)) if requested != signal => {
            let why = format!(
                "an earlier runtime chose {signal} for the whole process; set FESCUE_SIGNAL"
            );
            return Err(refuse(requested, why));
        }
        (_, Some(signal)) => return Ok(signal),
        (Some(requested), None) => requested,
        (None, None) => variable("FESCUE_SIGNAL", accepts, parse)?.unwrap_or_else(default_signal),
    };
    actions::install_handlers(signal);
    setxid::wrap_handler();
    Ok(*chosen.insert(signal))
}
