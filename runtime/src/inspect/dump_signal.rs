//! Prints a dump when a signal comes.

use std::io;
use std::sync::{Mutex, PoisonError};

use libc::c_int;

use super::dump_with_backtraces;
use crate::scheduler::start_background_thread;
use crate::signal::dump_request;
use crate::sys::process::PerProcess;
use crate::sys::{self, NEVER};

pub(super) fn bind(signal: c_int) -> io::Result<()> {
    static HAS_PRINTER: PerProcess<Mutex<bool>> = PerProcess::new(Mutex::default);

    let mut has_printer = HAS_PRINTER.lock().unwrap_or_else(PoisonError::into_inner);
    if !*has_printer {
        start_background_thread("fescue-dump", || {
            while dump_request::REQUESTED.sleep_and_reset(NEVER) {
                // Not through std, whose lock on stderr a stuck thread may hold.
                sys::write_to_stderr(format!("\nfescue: {}\n", dump_with_backtraces()).as_bytes());
            }
        })?;
        *has_printer = true;
    }
    dump_request::install(signal).then_some(()).ok_or_else(|| {
        crate::config::invalid(format!("signal {signal} cannot be caught; try SIGQUIT or SIGUSR1"))
    })
}
