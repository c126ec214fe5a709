//! Preloaded libraries that define some of the functions which fescue hooks.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use fescue::thread;
use testkit::{Child, green_only, on_lone_worker, on_workers};

use crate::scratch::Scratch;
use crate::spinning::on_threads;

fn with_interposer(flag: &str, test: fn()) {
    let mut scratch = None;
    let preload = |command: &mut std::process::Command| {
        command.env("LD_PRELOAD", scratch.insert(Scratch::new()).library("interposer.c", flag));
    };
    Child::new("only").with(preload).passes(test);
}

#[track_caller]
fn seen<T>(call: impl FnOnce() -> T) -> T {
    let count: extern "C" fn() -> i32 =
        unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, c"calls_seen".as_ptr())) };
    let (before, result) = (count(), call());
    assert!(count() > before, "the interposer was bypassed");
    result
}

#[test]
fn an_interposer_sees_a_green_threads_calls_and_others_run_while_it_waits() {
    with_interposer("-DCALLS", || {
        on_workers(1, || {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let mut near = seen(|| TcpStream::connect(listener.local_addr().unwrap())).unwrap();
            thread::spawn(move || listener.accept().unwrap().0.write_all(b"x").unwrap());
            assert_eq!(seen(|| near.read(&mut [0])).unwrap(), 1);
            assert_eq!(seen(|| unsafe { libc::usleep(1) }), 0);
            assert_eq!(seen(|| unsafe { libc::fsync(-1) }), -1);
            assert_eq!(seen(|| unsafe { libc::sched_yield() }), 0);
            assert_eq!(
                seen(|| unsafe { libc::signal(libc::SIGUSR2, libc::SIG_IGN) }),
                libc::SIG_DFL
            );
        });
    });
}

#[test]
fn waits_end_on_a_shifted_clock_that_takes_a_lock() {
    with_interposer("-DCLOCK", || {
        const MOMENT: Duration = Duration::from_millis(2);
        let waits: [fn(); 2] = [|| thread::sleep(MOMENT), || std::thread::sleep(MOMENT)];
        // std gives this one to the kernel as a deadline, which on an OS thread is an hour away.
        let until_deadline: Option<fn()> =
            green_only().then_some(|| std::thread::park_timeout(MOMENT));
        on_lone_worker(|| {
            on_threads(4, |_| {
                for wait in waits.into_iter().chain(until_deadline) {
                    let start = seen(Instant::now);
                    // Long enough to be preempted while holding the clock's lock.
                    while start.elapsed() < MOMENT {}
                    wait();
                    assert!(start.elapsed() >= 2 * MOMENT);
                }
            });
        });
    });
}
