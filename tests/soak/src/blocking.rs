//! Calls that wait in the kernel, or would, give their usual answers.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::ptr::null_mut;

use fescue::sync::Mutex;

use crate::Scenario;
use crate::messages::{Message, deliver};
use crate::rng::Rng;
use crate::spawning::{Waiting, run_group};

fn through(rng: &mut Rng, reader: impl Read + Send, writer: impl Write + Send) {
    let (reader, writer) = (Mutex::new(reader), Mutex::new(writer));
    let send = |message: Message, _: &mut Rng| {
        writer.lock().unwrap().write_all(&[message.0 as u8, message.1 as u8]).unwrap();
    };
    deliver(rng, Waiting::Asleep, send, |_| {
        let mut bytes: [u8; 2] = [0; 2];
        reader.lock().unwrap().read_exact(&mut bytes).unwrap();
        Box::new((bytes[0].into(), bytes[1].into()))
    });
}

fn pipe(rng: &mut Rng) {
    let (reader, writer) = io::pipe().unwrap();
    through(rng, reader, writer);
}

fn socket(rng: &mut Rng) {
    let (reader, writer) = UnixStream::pair().unwrap();
    through(rng, reader, writer);
}

fn select(rng: &mut Rng) {
    run_group(rng, 4, Waiting::Asleep, |_, rng| {
        for _ in 0..4 {
            rng.perturb();
            let mut timeout = libc::timeval { tv_sec: 0, tv_usec: rng.below(600) as i64 };
            // SAFETY: it is given no sets, and a timeout that is ours.
            let ready =
                unsafe { libc::select(0, null_mut(), null_mut(), null_mut(), &mut timeout) };
            assert_eq!(ready, 0, "{}", io::Error::last_os_error());
        }
    });
}

fn child_process(rng: &mut Rng) {
    let code = rng.below(100) as i32;
    let mut shell = Command::new("sh");
    assert_eq!(shell.args(["-c", &format!("exit {code}")]).status().unwrap().code(), Some(code));
}

fn os_thread(rng: &mut Rng) {
    let (value, mut own): (usize, Rng) = (rng.below(100), rng.split());
    let main = move || {
        own.perturb();
        value
    };
    assert_eq!(std::thread::spawn(main).join().unwrap(), value);
}

pub const SCENARIOS: &[Scenario] = &[
    ("a pipe", pipe),
    ("a socket", socket),
    ("select", select),
    ("a child process", child_process),
    ("the join of an OS thread", os_thread),
];
