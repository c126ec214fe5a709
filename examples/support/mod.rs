//! What the demos share, so that each of their files holds only its algorithms.
//!
//! A demo calls [`begin`], calls [`check_claim`] for each thing that it set out to show, and calls
//! [`end`]. Its exit status is 0 only if every claim held.
//!
//! The servers share only `server.rs`, which they include by its path.

// No demo uses all of this.
#![allow(dead_code, unused_imports)]

mod chart;
mod flags;
mod output;
mod schedules;
mod threads;

use std::fmt::Display;
use std::process::exit;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fescue::{Backend, Runtime};

pub use chart::{Bar, bar, bars, grouped, table};
pub use flags::Flag;
pub(crate) use output::say;
pub use output::{Style, heading, indented, line, paint};
pub use schedules::{Flaw, Schedules};
pub use threads::{exchange, run_named, run_numbered, start};

const NAME: &str = env!("CARGO_CRATE_NAME");

/// Short enough for a timeline to show many switches, whatever `FESCUE_SLICE_US` says.
pub const SLICE: Duration = Duration::from_millis(1);

static FAILED_CLAIMS: AtomicUsize = AtomicUsize::new(0);

/// Reads the command line, prints the title, and returns the value of each flag.
pub fn begin<const N: usize>(purpose: &str, flags: [Flag; N]) -> [usize; N] {
    let values: [usize; N] = flags::read(purpose, &flags);
    // A bad FESCUE_ variable is reported here, and not as a panic halfway through the output.
    drop(or_quit(Runtime::builder().build()));
    say!("{}: {purpose}", paint(Style::Bold, NAME));
    values
}

/// Says whether `claim` was really seen to hold.
pub fn check_claim(holds: bool, claim: impl Display) {
    if holds {
        say!("{} {claim}", paint(Style::Green, "✓"));
    } else {
        FAILED_CLAIMS.fetch_add(1, Relaxed);
        say!("{} {claim}", paint(Style::Red, "✗ NOT SHOWN:"));
    }
}

/// Ends the process, with any threads that a broken algorithm has left waiting.
pub fn end() -> ! {
    match FAILED_CLAIMS.load(Relaxed) {
        0 => exit(0),
        count => quit(format!("{count} of its claims did not hold")),
    }
}

fn quit(reason: impl Display) -> ! {
    output::complain(reason);
    exit(1)
}

pub fn or_quit<T>(result: std::io::Result<T>) -> T {
    result.unwrap_or_else(|error| quit(error))
}

pub fn backend() -> &'static Backend {
    or_quit(fescue::backend())
}

/// For a demo that steers or watches the scheduler, which it cannot do to the kernel's.
pub fn needs_green_threads() {
    if !backend().is_green() {
        quit(format!("this demo needs green threads, but the process runs on {}", backend()));
    }
}

pub fn runtime(workers: usize) -> Runtime {
    or_quit(Runtime::builder().workers(workers).slice(SLICE).build())
}

/// Runs `program` on a runtime of its own, and waits for all the threads that it starts.
pub fn on_workers<T: Send>(workers: usize, program: impl FnOnce() -> T + Send) -> T {
    runtime(workers).run(program)
}

/// "1 worker", or "2 workers".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}
