//! `poll`, and the variants that fortified C calls, park.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::ptr::null_mut;

use libc::{POLLHUP, POLLIN, POLLNVAL, POLLOUT, POLLPRI, c_void, pollfd};

use crate::differential::*;
use crate::sockets::*;

unsafe extern "C" {
    fn __read_chk(fd: i32, buffer: *mut c_void, length: usize, room: usize) -> isize;
    fn __recv_chk(fd: i32, buffer: *mut c_void, length: usize, room: usize, flags: i32) -> isize;
    fn __recvfrom_chk(
        fd: i32,
        buffer: *mut c_void,
        length: usize,
        room: usize,
        flags: i32,
        from: *mut c_void,
        size: *mut u32,
    ) -> isize;
    fn __poll_chk(entries: *mut pollfd, count: u64, timeout: i32, room: usize) -> i32;
}

fn poll<const N: usize>(wishes: [(i32, i16); N], timeout: i32) -> (Outcome, [i16; N]) {
    let mut entries = wishes.map(|(fd, events)| pollfd { fd, events, revents: -1 });
    let count = raw(unsafe { libc::poll(entries.as_mut_ptr(), N as u64, timeout) });
    (count, entries.map(|entry| entry.revents))
}

#[test]
fn poll_waits_for_any_of_its_entries_and_reports_only_those_that_are_ready() {
    both_give((Ok(2), [0, 0, POLLIN, POLLIN]), || {
        let ((quiet, _peer), (reader, mut writer)) = (tcp_pair(), std::io::pipe().unwrap());
        let wishes = [quiet.as_raw_fd(), -1, reader.as_raw_fd(), reader.as_raw_fd()];
        until(|| poll(wishes.map(|fd| (fd, POLLIN)), -1), || writer.write(b"x"))
    });
}

#[test]
fn poll_waits_for_room_and_for_a_hang_up_that_it_did_not_ask_about() {
    both_give([(Ok(1), [POLLOUT]), (Ok(1), [POLLHUP])], || {
        let (near, far) = unix_pair();
        fill(&near);
        let drain = || while recv(&far, 4096, libc::MSG_DONTWAIT).is_ok() {};
        [
            until(|| poll([(near.as_raw_fd(), POLLOUT)], 1_000_000), drain),
            until(|| poll([(near.as_raw_fd(), 0)], -1), || shut_down(&far, libc::SHUT_RDWR)),
        ]
    });
}

#[test]
fn poll_times_out_whatever_it_is_given() {
    both_give([Ok(0); 4], || {
        let ((near, _far), millis) = (tcp_pair(), MOMENT.as_millis() as i32);
        let file = std::fs::File::open(env!("CARGO_MANIFEST_PATH")).unwrap();
        [
            poll([(near.as_raw_fd(), POLLIN)], 0).0,
            after_timeout(|| poll([(near.as_raw_fd(), POLLIN)], millis).0),
            after_timeout(|| poll([(file.as_raw_fd(), POLLPRI)], millis).0),
            after_timeout(|| raw(unsafe { libc::poll(null_mut(), 0, millis) })),
        ]
    });
}

#[test]
fn poll_reports_a_number_that_is_not_open() {
    both_give((Ok(1), [POLLNVAL]), || poll([(i32::MAX, POLLIN)], -1));
}

#[test]
fn the_preemption_signal_never_interrupts_poll() {
    both_give(vec![true; 2], || {
        let (near, _far) = tcp_pair();
        let wishes = [(near.as_raw_fd(), POLLIN); 32];
        run_with_partner(2, |_| (0..10_000).all(|_| poll(wishes, 0).0 == Ok(0)), || ()).0
    });
}

#[test]
fn the_fortified_calls_park() {
    let calls: [fn(i32, *mut c_void) -> isize; 4] = [
        |fd, buffer| unsafe { __read_chk(fd, buffer, 8, 8) },
        |fd, buffer| unsafe { __recv_chk(fd, buffer, 8, 8, 0) },
        |fd, buffer| unsafe { __recvfrom_chk(fd, buffer, 8, 8, 0, null_mut(), null_mut()) },
        |fd, _| unsafe {
            __poll_chk(&mut pollfd { fd, events: POLLIN, revents: 0 }, 1, -1, 8) as _
        },
    ];
    both_give([1; 4], || {
        calls.map(|call| {
            let (near, far) = unix_pair();
            until(|| call(near.as_raw_fd(), [0u8; 8].as_mut_ptr().cast()), || send(&far, b"x", 0))
        })
    });
}

#[test]
fn a_fortified_call_still_catches_an_overflow() {
    testkit::Child::new("overflow").run(
        || on_lone_worker(|| _ = unsafe { __read_chk(-1, [0u8; 8].as_mut_ptr().cast(), 9, 8) }),
        |ending| {
            assert_eq!(ending.status.signal(), Some(libc::SIGABRT));
            assert!(ending.stderr.contains("buffer overflow"), "{ending:?}");
        },
    );
}
