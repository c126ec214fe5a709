//! The choice between green threads and OS threads, made once for the process.

use std::fmt;
use std::io;
use std::sync::OnceLock;

use crate::arch::ONLY_ON_REQUEST;
use crate::config::variable;
#[cfg(green)]
use crate::sys::process;

/// Which kind of thread this process runs, and why. See [`backend`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backend {
    is_green: bool,
    reason: String,
    /// Green threads would have been tried, had the program asked.
    lacks_request: bool,
}

impl Backend {
    fn new(is_green: bool, reason: impl Into<String>) -> Backend {
        Backend { is_green, reason: reason.into(), lacks_request: false }
    }

    /// True for green threads, and false for one OS thread per thread.
    #[must_use]
    pub fn is_green(&self) -> bool {
        self.is_green
    }

    /// Why this back end was chosen, for people to read.
    #[must_use]
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} threads, because {}", if self.is_green { "green" } else { "OS" }, self.reason)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Requested {
    Green,
    Os,
    Auto,
}

/// The back end that this process uses.
///
/// Green threads need Linux with dynamically linked glibc, a processor with a port, and a passed self-check of what
/// they assume about it. Otherwise, and under a sanitizer, the same API runs on OS threads, and a
/// warning is logged through `tracing`. `FESCUE_BACKEND=os` asks for that, and `FESCUE_BACKEND=green` forbids it.
/// A port that has not run on real hardware is used only with that value, or after
/// [`RuntimeBuilder::prefer_green`](crate::RuntimeBuilder::prefer_green).
///
/// # Errors
/// If `FESCUE_BACKEND` has another value, or is `green` where green threads cannot run.
///
/// # Examples
/// ```
/// let backend = fescue::backend()?;
/// println!("running on {backend}");
/// assert_eq!(fescue::thread::spawn(fescue::thread::is_green).join().unwrap(), backend.is_green());
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn backend() -> io::Result<&'static Backend> {
    choose_once(false)
}

/// Chooses green threads also where `auto` by itself would not.
pub(crate) fn prefer_green() -> io::Result<()> {
    match choose_once(true)? {
        Backend { lacks_request: true, .. } => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "this process has already chosen OS threads; build the runtime that prefers green ones \
             before any other use of fescue, or set FESCUE_BACKEND=green",
        )),
        _ => Ok(()),
    }
}

fn choose_once(prefers_green: bool) -> io::Result<&'static Backend> {
    static CHOSEN: OnceLock<io::Result<Backend>> = OnceLock::new();
    let mut fell_back = false;
    let chosen = CHOSEN.get_or_init(|| choose(prefers_green, &mut fell_back));
    // Only now, since a subscriber may spawn a thread.
    if let (true, Ok(backend)) = (fell_back, chosen) {
        tracing::warn!("fescue runs on {backend}; set FESCUE_BACKEND=os if that is intended");
    }
    chosen.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string()))
}

fn choose(prefers_green: bool, fell_back: &mut bool) -> io::Result<Backend> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "green" => Some(Requested::Green),
        "os" => Some(Requested::Os),
        "auto" => Some(Requested::Auto),
        _ => None,
    };
    let requested = variable("FESCUE_BACKEND", || "green, os or auto".into(), parse)?
        .unwrap_or(Requested::Auto);
    #[cfg(green)]
    crate::hooks::configure_io()?;
    if requested == Requested::Os {
        return Ok(Backend::new(false, "FESCUE_BACKEND=os asks for them"));
    } else if let Some(reason) =
        ONLY_ON_REQUEST.filter(|_| requested == Requested::Auto && !prefers_green)
    {
        *fell_back = true;
        let reason = format!(
            "{reason}; to use them, set FESCUE_BACKEND=green or call RuntimeBuilder::prefer_green"
        );
        return Ok(Backend { lacks_request: true, ..Backend::new(false, reason) });
    }
    let sanitizer = || sanitizer().filter(|_| requested == Requested::Auto);
    match sanitizer().map_or_else(self_check, Err) {
        Ok(()) => Ok(Backend::new(true, "the self-check passed")),
        Err(reason) if requested == Requested::Green => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("FESCUE_BACKEND is green, but {reason}; unset it to run on OS threads"),
        )),
        Err(reason) => {
            *fell_back = true;
            Ok(Backend::new(false, reason))
        }
    }
}

/// A sanitizer keeps track of each thread's stack, and would take a switch for a fault.
#[cfg(green)]
fn sanitizer() -> Option<String> {
    let all = [
        (c"__asan_init", "Address"),
        (c"__hwasan_init", "HWAddress"),
        (c"__tsan_init", "Thread"),
        (c"__msan_init", "Memory"),
    ];
    let (_, name) = all.into_iter().find(|(symbol, _)| crate::sys::modules::has_symbol(symbol))?;
    Some(format!("{name}Sanitizer cannot follow green threads"))
}

#[cfg(not(green))]
fn sanitizer() -> Option<String> {
    None
}

#[cfg(green)]
fn self_check() -> Result<(), String> {
    crate::hooks::check()?;
    crate::tls::Glibc::check()?;
    crate::stack::prepare();
    crate::scheduler::prepare();
    process::enable_green_threads();
    Ok(())
}

#[cfg(not(green))]
fn self_check() -> Result<(), String> {
    Err(match env!("FESCUE_SANITIZER") {
        "" => format!(
            "the target is not {} Linux with dynamically linked glibc",
            crate::arch::SUPPORTED
        ),
        name => format!("the {name} sanitizer cannot follow green threads"),
    })
}
