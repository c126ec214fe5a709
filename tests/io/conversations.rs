//! A thread that reads the answer to what it has sent lets the others run first.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fescue::inspect::counters;
use fescue::thread;
use testkit::{green_only, isolated, on_runtime, runtime};

use crate::scale::{converse, round_trips};
use crate::sockets::tcp_pair;

/// One worker, on which only the test's own calls switch threads.
fn in_step(test: impl FnOnce() + Send) {
    if green_only() {
        on_runtime(runtime(1).preemption(false).max_spares(0), test);
    }
}

/// Makes a read of `near` wait, and leaves an answer there for the next.
fn wait_once(mut near: &TcpStream, mut far: &TcpStream) {
    thread::scope(|s| {
        s.spawn(move || far.write_all(b"ab").unwrap());
        near.read_exact(&mut [0]).unwrap();
    });
}

/// Whether a thread that is ready gets to run during a write and a read on `stream`.
fn exchange_lets_others_run(mut stream: &TcpStream) -> bool {
    let other = thread::spawn(|| ());
    stream.write_all(b"?").unwrap();
    stream.read_exact(&mut [0]).unwrap();
    other.is_finished()
}

#[test]
fn busy_conversations_seldom_park() {
    const PAIRS: u64 = 20;
    const ROUNDS: u64 = 500;
    isolated(|| {
        in_step(|| {
            let before = counters().parks;
            thread::scope(|s| (0..PAIRS).for_each(|_| drop(s.spawn(|| converse(ROUNDS)))));
            let parks = counters().parks - before;
            assert!(parks < PAIRS * ROUNDS / 2, "{parks} of {} reads parked", 2 * PAIRS * ROUNDS);
        });
    });
}

#[test]
fn an_event_loop_is_not_delayed() {
    in_step(|| {
        let (near, far) = tcp_pair();
        wait_once(&near, &far);
        assert!(exchange_lets_others_run(&near));

        wait_once(&near, &far);
        let (mut silent, _other_end) = tcp_pair();
        silent.set_nonblocking(true).unwrap();
        assert_eq!(silent.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert!(!exchange_lets_others_run(&near));
    });
}

#[test]
fn a_thread_that_let_others_go_first_runs_while_one_of_them_blocks_the_worker() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).preemption(false), || {
        let ((near, far), (reader, mut writer)) = (tcp_pair(), std::io::pipe().unwrap());
        wait_once(&near, &far);
        let blocker = thread::spawn(move || {
            let mut entry =
                libc::pollfd { fd: reader.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            unsafe { libc::ppoll(&mut entry, 1, std::ptr::null(), std::ptr::null()) }
        });
        exchange_lets_others_run(&near);
        writer.write_all(b"x").unwrap();
        assert_eq!(blocker.join().unwrap(), 1);
    });
}

#[test]
fn busy_conversations_do_not_starve_a_new_one_or_a_thread_that_yields() {
    in_step(|| {
        let done = AtomicBool::new(false);
        thread::scope(|s| {
            for _ in 0..4 {
                let (near, far) = tcp_pair();
                s.spawn(move || crate::scale::echo(&far));
                let done = &done;
                s.spawn(move || {
                    while !done.load(SeqCst) {
                        round_trips(&near, 1);
                    }
                });
            }
            (0..200).for_each(|_| thread::yield_now());
            converse(200);
            done.store(true, SeqCst);
        });
    });
}
