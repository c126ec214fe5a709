//! A cancel is a step, and a deadline is in virtual time.

use std::time::{Duration, Instant};

use fescue::explore::FailureKind;
use fescue::sync::{Semaphore, channel};
use fescue::thread::{self, CancelError};

use crate::{always_passes, exploring, fails};

#[test]
fn no_schedule_loses_a_cancel_a_message_or_a_permit() {
    exploring(|| {
        always_passes(|| {
            let (sender, receiver) = channel::rendezvous();
            thread::scope(|s| {
                let (sent, received) = (
                    s.spawn(|| sender.send_cancellable(1)),
                    s.spawn(|| receiver.recv_cancellable()),
                );
                s.cancel();
                assert_eq!(sent.join().unwrap().is_ok(), received.join().unwrap().is_ok());
            });
        });
        always_passes(|| {
            let sleeper = thread::spawn(|| {
                thread::scope(|s| {
                    s.spawn(|| Semaphore::new(0).acquire_cancellable().is_err()).join()
                })
            });
            sleeper.thread().cancel();
        });
        always_passes(|| {
            let semaphore = Semaphore::new(0);
            thread::scope(|s| {
                let taker = s.spawn(|| {
                    thread::scope(|s| s.spawn(|| semaphore.acquire_cancellable().map(drop)).join())
                });
                s.spawn(|| semaphore.post());
                taker.thread().cancel();
            });
            assert_eq!(semaphore.available_permits(), 1);
        });
    });
}

#[test]
fn the_schedule_in_which_a_cancel_comes_first_is_found_and_told() {
    exploring(|| {
        let failure = fails(FailureKind::Panic, || {
            let (sender, receiver) = channel::unbounded();
            let worker = thread::spawn(move || receiver.recv_cancellable().unwrap());
            let thread = worker.thread().clone();
            thread::spawn(move || thread.cancel());
            sender.send(()).unwrap();
            worker.join().unwrap();
        });
        assert!(failure.to_string().contains(" cancels "));
    });
}

#[test]
fn a_deadline_passes_in_virtual_time_and_a_thread_can_be_awaited() {
    const DAY: Duration = Duration::from_secs(86_400);
    exploring(|| {
        always_passes(|| {
            let start = Instant::now();
            let sleeper =
                thread::spawn(|| thread::with_timeout(DAY, || thread::sleep_cancellable(2 * DAY)));
            assert_eq!(fescue::block_on(sleeper).unwrap(), Err(CancelError::TimedOut));
            assert!((DAY..2 * DAY).contains(&start.elapsed()));
        });
    });
}

#[test]
fn a_socket_call_keeps_to_a_deadline_in_virtual_time() {
    exploring(|| {
        fescue::explore::check(|| {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            thread::sleep(Duration::from_secs(3600));
            thread::with_timeout(Duration::from_millis(5), || {
                assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::TimedOut);
                assert!(thread::checkpoint().is_err());
            });
        });
    });
}
