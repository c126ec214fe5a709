//! Calls that wait in the kernel, or would, give their usual answers.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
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

/// Threads sleep in the kernel, with and without saying so.
fn blocking_calls(rng: &mut Rng) {
    run_group(rng, 4, Waiting::Asleep, |_, rng| {
        for _ in 0..4 {
            rng.perturb();
            let mut left = libc::timespec { tv_sec: 0, tv_nsec: rng.below(600_000) as i64 };
            // SAFETY: both pointers are to our own time.
            let mut sleep =
                || unsafe { libc::syscall(libc::SYS_nanosleep, &raw mut left, &raw mut left) };
            if rng.below(2) == 0 {
                assert_eq!(fescue::thread::blocking(sleep), 0, "{}", io::Error::last_os_error());
            } else {
                while sleep() != 0 {}
            }
        }
    });
}

/// Threads take one datagram each from one socket, some after a wait in an epoll instance of their own.
fn shared_socket(rng: &mut Rng) {
    const THREADS: usize = 4;
    let (near, far) = UnixDatagram::pair().unwrap();
    run_group(rng, THREADS, Waiting::Asleep, |_, rng| {
        rng.perturb();
        if rng.below(2) == 0 {
            let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
            // SAFETY: the instance is ours, and there is room for one event.
            unsafe {
                let epoll = libc::epoll_create1(libc::EPOLL_CLOEXEC);
                assert_eq!(
                    libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, near.as_raw_fd(), &mut event),
                    0
                );
                assert!(libc::epoll_wait(epoll, &mut event, 1, 1) >= 0);
                libc::close(epoll);
            }
        }
        fescue::thread::scope(|s| {
            s.spawn(|| assert_eq!(near.recv(&mut [0; 2]).unwrap(), 1));
            rng.perturb();
            far.send(b"x").unwrap();
        });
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
    ("blocking calls", blocking_calls),
    ("a shared socket", shared_socket),
    ("a child process", child_process),
    ("the join of an OS thread", os_thread),
];
