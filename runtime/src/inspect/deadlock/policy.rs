//! What is done about a deadlock: `FESCUE_ON_DEADLOCK`, and the program's callback.

use std::io;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use super::Deadlock;
use crate::config::variable;
use crate::sys;

type Callback = Arc<dyn Fn(&Deadlock) + Send + Sync>;

static CALLBACK: Mutex<Option<Callback>> = Mutex::new(None);

/// Has `callback` told of each deadlock, in place of the report on stderr and of any earlier
/// callback. It runs on an OS thread of its own. `FESCUE_ON_DEADLOCK` still applies: under `abort`
/// the process ends when the callback returns, and under `off` nothing is looked for.
///
/// ```
/// fescue::inspect::on_deadlock(|deadlock| {
///     eprintln!("{deadlock}");
///     std::process::exit(70);
/// });
/// ```
pub fn on_deadlock(callback: impl Fn(&Deadlock) + Send + Sync + 'static) {
    let _earlier =
        CALLBACK.lock().unwrap_or_else(PoisonError::into_inner).replace(Arc::new(callback));
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Report,
    Abort,
    Off,
}

fn policy() -> io::Result<Policy> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "report" => Some(Policy::Report),
        "abort" => Some(Policy::Abort),
        "off" => Some(Policy::Off),
        _ => None,
    };
    Ok(variable("FESCUE_ON_DEADLOCK", || "report, abort or off".into(), parse)?
        .unwrap_or(Policy::Report))
}

/// A runtime refuses to start with a bad value; a check without a runtime just reports.
static POLICY: LazyLock<Policy> = LazyLock::new(|| policy().unwrap_or(Policy::Report));

/// Fails if `FESCUE_ON_DEADLOCK` has a bad value. Otherwise returns whether to check for deadlocks.
pub(crate) fn check_policy() -> io::Result<bool> {
    policy().map(|_| is_enabled())
}

pub(super) fn is_enabled() -> bool {
    *POLICY != Policy::Off
}

/// Passes `deadlock` to the callback, or else prints it, and then aborts if the policy says so.
pub(super) fn deliver(deadlock: Deadlock) {
    let abort_if_asked = || {
        if *POLICY == Policy::Abort {
            std::process::abort();
        }
    };
    let report = format!("\nfescue: {deadlock}\n");
    let callback = CALLBACK.lock().unwrap_or_else(PoisonError::into_inner).clone();
    let is_taken = callback.is_some_and(|callback| {
        let call = move || {
            sys::ignoring_panic(|| callback(&deadlock));
            abort_if_asked();
        };
        let builder = std::thread::Builder::new().name("fescue-deadlock".into());
        sys::with_os_threads(|| builder.spawn(call)).is_ok()
    });
    if !is_taken {
        sys::write_to_stderr(report.as_bytes());
        abort_if_asked();
    }
}
