//! ctrlc, which starts a thread to run the handler.

use std::sync::{Mutex, mpsc};

use super::{Check, Row};
use crate::crowd::{self, assert_green};

pub const ROW: Row = Row {
    name: "ctrlc",
    crates: &["ctrlc"],
    check: Check::Adopted(check),
    limit: Some("Its thread waits in `sem_wait`, which takes an OS thread."),
};

fn check() -> String {
    let (handled, received) = mpsc::channel();
    let handler = move || {
        assert_green();
        handled.send(()).unwrap();
    };
    ctrlc::set_handler(handler).unwrap();
    // The kernel merges signals that are pending together, so the threads take turns.
    let turn = Mutex::new(received);
    crowd::run(|_| {
        let received = turn.lock().unwrap();
        // SAFETY: Neither call takes a pointer, and the signal has a handler.
        assert_eq!(unsafe { libc::kill(libc::getpid(), libc::SIGINT) }, 0);
        received.recv().unwrap();
    });
    "Each thread in turn sends the process `SIGINT`, and waits for the handler, which is on a \
     green thread"
        .to_owned()
}
