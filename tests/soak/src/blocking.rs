//! Calls that wait in the kernel, or would, give their usual answers.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::ptr::null_mut;

use fescue::sync::Mutex;

use crate::Scenario;
use crate::crowd::{Waiting, crowd};
use crate::dice::Dice;
use crate::messages::{Message, deliver};

fn through(dice: &mut Dice, reader: impl Read + Send, writer: impl Write + Send) {
    let (reader, writer) = (Mutex::new(reader), Mutex::new(writer));
    let send = |message: Message, _: &mut Dice| {
        writer.lock().unwrap().write_all(&[message.0 as u8, message.1 as u8]).unwrap();
    };
    deliver(dice, Waiting::Asleep, send, |_| {
        let mut bytes: [u8; 2] = [0; 2];
        reader.lock().unwrap().read_exact(&mut bytes).unwrap();
        Box::new((bytes[0].into(), bytes[1].into()))
    });
}

fn pipe(dice: &mut Dice) {
    let (reader, writer) = io::pipe().unwrap();
    through(dice, reader, writer);
}

fn socket(dice: &mut Dice) {
    let (reader, writer) = UnixStream::pair().unwrap();
    through(dice, reader, writer);
}

fn select(dice: &mut Dice) {
    crowd(dice, 4, Waiting::Asleep, |_, dice| {
        for _ in 0..4 {
            dice.dawdle();
            let mut timeout = libc::timeval { tv_sec: 0, tv_usec: dice.below(600) as i64 };
            // SAFETY: it is given no sets, and a timeout that is ours.
            let ready =
                unsafe { libc::select(0, null_mut(), null_mut(), null_mut(), &mut timeout) };
            assert_eq!(ready, 0, "{}", io::Error::last_os_error());
        }
    });
}

fn child_process(dice: &mut Dice) {
    let code = dice.below(100) as i32;
    let mut shell = Command::new("sh");
    assert_eq!(shell.args(["-c", &format!("exit {code}")]).status().unwrap().code(), Some(code));
}

fn os_thread(dice: &mut Dice) {
    let (value, mut own): (usize, Dice) = (dice.below(100), dice.split());
    let main = move || {
        own.dawdle();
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
