//! A thread that reads the answer to what it has sent lets the others run first.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fescue::inspect::counters;
use fescue::{RuntimeBuilder, thread};
use testkit::{green_only, isolated, on_runtime, runtime, without_slices};

use crate::scale::converse;
use crate::sockets::tcp_pair;

/// One worker, on which only the test's own calls switch threads.
fn unhurried() -> RuntimeBuilder {
    runtime(1).slice(Duration::from_secs(3600))
}

/// Makes a read of `near` wait, and leaves an answer there for the next.
fn wait_once(mut near: &TcpStream, mut far: &TcpStream) {
    thread::scope(|s| {
        s.spawn(move || far.write_all(b"ab").unwrap());
        near.read_exact(&mut [0]).unwrap();
    });
}

/// Whether a thread that is ready gets to run during a write, `between`, and a read on `stream`.
fn lets_others_run(mut stream: &TcpStream, between: impl FnOnce()) -> bool {
    let other = thread::spawn(|| ());
    stream.write_all(b"?").unwrap();
    between();
    stream.read_exact(&mut [0]).unwrap();
    other.is_finished()
}

fn exchange_lets_others_run(stream: &TcpStream) -> bool {
    lets_others_run(stream, || ())
}

fn readable(source: &impl AsRawFd) -> libc::pollfd {
    libc::pollfd { fd: source.as_raw_fd(), events: libc::POLLIN, revents: 0 }
}

#[test]
fn busy_conversations_seldom_park() {
    const PAIRS: u64 = 20;
    const ROUNDS: u64 = 500;
    isolated(|| {
        without_slices(|| {
            let before = counters().parks;
            thread::scope(|s| (0..PAIRS).for_each(|_| drop(s.spawn(|| converse(ROUNDS)))));
            let parks = counters().parks - before;
            assert!(parks < PAIRS * ROUNDS / 2, "{parks} of {} reads parked", 2 * PAIRS * ROUNDS);
        });
    });
}

#[test]
fn an_event_loop_is_not_delayed() {
    without_slices(|| {
        let (near, far) = tcp_pair();
        wait_once(&near, &far);
        assert!(exchange_lets_others_run(&near));

        wait_once(&near, &far);
        assert!(!lets_others_run(&near, || _ = unsafe { libc::poll(&mut readable(&near), 1, 0) }));
        wait_once(&near, &far);
        let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let ppoll = || unsafe { libc::ppoll(&mut readable(&near), 1, &at_once, std::ptr::null()) };
        assert!(!lets_others_run(&near, || _ = ppoll()));

        wait_once(&near, &far);
        let (mut silent, _other_end) = tcp_pair();
        silent.set_nonblocking(true).unwrap();
        assert_eq!(silent.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert!(!exchange_lets_others_run(&near));
    });
}

#[test]
fn a_thread_that_may_not_be_preempted_is_not_delayed() {
    let is_delayed = || {
        let (near, far) = tcp_pair();
        wait_once(&near, &far);
        exchange_lets_others_run(&near)
    };
    without_slices(|| assert!(!thread::without_preemption(is_delayed)));
    if green_only() {
        assert!(!on_runtime(runtime(1).preemption(false).max_spares(0), is_delayed));
    }
}

#[test]
fn a_thread_that_let_others_go_first_runs_while_one_of_them_blocks_the_worker() {
    if !green_only() {
        return;
    }
    on_runtime(unhurried(), || {
        let ((near, far), (reader, mut writer)) = (tcp_pair(), std::io::pipe().unwrap());
        wait_once(&near, &far);
        let blocker = thread::spawn(move || unsafe {
            libc::ppoll(&mut readable(&reader), 1, std::ptr::null(), std::ptr::null())
        });
        exchange_lets_others_run(&near);
        writer.write_all(b"x").unwrap();
        assert_eq!(blocker.join().unwrap(), 1);
    });
}

/// Has a read of the first socket wait, and then find `answers` bytes there.
fn with_answers(answers: usize) -> (TcpStream, TcpStream) {
    let (near, mut far) = tcp_pair();
    wait_once(&near, &far);
    far.write_all(&vec![0; answers]).unwrap();
    (near, far)
}

/// With 62, a round of the others ends just as the worker polls again, and leaves no gap.
#[test]
fn a_new_thread_begins_in_the_next_round_however_many_converse() {
    const ROUNDS: usize = 150;
    for threads in [2, 61, 62, 63] {
        without_slices(|| {
            let all_ready = fescue::sync::Barrier::new(threads);
            let talk = |is_spawner: bool| {
                let (mut near, _far) = with_answers(ROUNDS);
                all_ready.wait();
                let mut recent = std::collections::VecDeque::new();
                for _ in 0..ROUNDS {
                    recent.extend(is_spawner.then(|| thread::spawn(|| ())));
                    near.write_all(b"?").and_then(|()| near.read_exact(&mut [0])).unwrap();
                    recent.retain(|new| !new.is_finished());
                    assert!(recent.len() < 20, "new threads do not begin beside {threads}");
                }
            };
            thread::scope(|s| (0..threads).for_each(|i| drop(s.spawn(move || talk(i == 0)))));
        });
    }
}

#[test]
fn an_answer_is_not_kept_waiting_through_many_long_turns() {
    const EXCHANGES: usize = 20;
    if !green_only() {
        return;
    }
    let (turns, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let long_turn = || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_millis(2) {}
        turns.fetch_add(1, SeqCst);
        thread::yield_now();
    };
    on_runtime(runtime(1).slice(Duration::from_millis(4)).max_spares(0), || {
        let (near, _far) = with_answers(EXCHANGES);
        thread::scope(|s| {
            for _ in 0..2 {
                s.spawn(|| {
                    while !done.load(SeqCst) {
                        long_turn()
                    }
                });
            }
            for _ in 0..EXCHANGES {
                (&near).write_all(b"?").and_then(|()| (&near).read_exact(&mut [0])).unwrap();
            }
            done.store(true, SeqCst);
        });
    });
    // A slice is two or three turns; the worker's regular poll comes after 61.
    assert!(turns.into_inner() < 30 * EXCHANGES);
}
