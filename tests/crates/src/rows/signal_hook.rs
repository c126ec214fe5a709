//! signal-hook's iterator, read on green threads.

use std::sync::Mutex;

use signal_hook::consts::SIGUSR1;
use signal_hook::iterator::Signals;
use signal_hook::low_level::raise;

use super::{Check, Row};
use crate::crowd::{self, THREADS};
use crate::table::grouped;

pub const ROW: Row = Row {
    name: "signal-hook",
    crates: &["signal-hook"],
    check: Check::Adopted(check),
    limit: None,
};

fn check() -> String {
    let waiting = Mutex::new(0);
    crowd::run(|_| {
        let mut signals = Signals::new([SIGUSR1]).unwrap();
        let is_last = {
            let mut waiting = waiting.lock().unwrap();
            *waiting += 1;
            *waiting == THREADS
        };
        if is_last {
            raise(SIGUSR1).unwrap();
        }
        assert_eq!(signals.forever().next(), Some(SIGUSR1));
    });
    format!("One `SIGUSR1` wakes {} threads, each with its own `Signals`", grouped(THREADS))
}
