//! Prints a dump when a signal comes.

use std::io;
use std::sync::{Mutex, PoisonError};

use libc::c_int;

use super::dump_with_backtraces;
use crate::scheduler::start_runtime_thread;
use crate::signal::replace_action;
use crate::sys::{self, NEVER, signals};
use crate::task::Event;

static ASKED: Event = Event::new();

pub(super) extern "C" fn on_signal(_: c_int) {
    ASKED.wake_os_thread();
}

pub(super) fn bind(signal: c_int) -> io::Result<()> {
    static HAS_PRINTER: Mutex<bool> = Mutex::new(false);

    let mut has_printer = HAS_PRINTER.lock().unwrap_or_else(PoisonError::into_inner);
    if !*has_printer {
        start_runtime_thread("fescue-dump".into(), signals::ALL, || {
            while ASKED.sleep_and_reset(NEVER) {
                // Not through std, whose lock on stderr a stuck thread may hold.
                sys::write_to_stderr(format!("\nfescue: {}\n", dump_with_backtraces()).as_bytes());
            }
        })?;
        *has_printer = true;
    }
    let action = crate::signal::action(on_signal as *const () as usize, 0, libc::SA_RESTART);
    replace_action(signal, Some(action)).map(drop).ok_or_else(|| {
        crate::config::invalid(format!("signal {signal} cannot be caught; try SIGQUIT or SIGUSR1"))
    })
}
