//! Descriptors that several threads use, that have duplicates, or whose numbers are reused.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::process::{Command, Stdio};

use libc::{EAGAIN, EPIPE};

use crate::differential::*;
use crate::sockets::*;
use crate::streams::streams_give;

#[test]
fn several_readers_get_each_byte_once() {
    streams_give(["a", "b", "c", "d"].map(text).to_vec(), |near, far| {
        let drip = || [b"a", b"b", b"c", b"d"].map(|b| (send(far, b, 0), std::thread::yield_now()));
        let (mut bytes, _) = run_with_partner(4, |_| recv(near, 1, 0), drip);
        bytes.sort();
        bytes
    });
}

#[test]
fn several_writers_each_write_their_whole_buffer() {
    const EACH: usize = FLOOD / 4;
    streams_give((vec![Ok(EACH); 3], [EACH; 3]), |near, mut far| {
        run_with_partner(
            3,
            |writer| send(near, &vec![writer as u8; EACH], 0),
            || {
                let (mut bytes, mut counts) = (vec![0; 3 * EACH], [0; 3]);
                far.read_exact(&mut bytes).unwrap();
                bytes.into_iter().for_each(|writer| counts[usize::from(writer)] += 1);
                counts
            },
        )
    });
}

#[test]
fn a_reader_and_a_writer_on_one_descriptor_are_each_woken() {
    // Whichever began to wait first has to be woken while the other still waits.
    for first in [0, 1] {
        streams_give([Ok(1), Ok(FLOOD)], |near, far| {
            let read = || recv(near, 1, 0).map(|text| text.len());
            let write = || send(near, &pattern(FLOOD), 0);
            let feed = || _ = send(far, b"x", 0);
            let drain = || { far }.read_exact(&mut vec![0; FLOOD]).unwrap();
            let calls: [&(dyn Fn() -> Outcome + Sync); 2] = [&read, &write];
            let releases: [&dyn Fn(); 2] = [&feed, &drain];
            let first_is_done = std::sync::Barrier::new(2);
            let (earlier, later) = pair(
                || (calls[first](), first_is_done.wait()).0,
                || {
                    until(calls[1 - first], || {
                        (releases[first](), first_is_done.wait(), releases[1 - first]())
                    })
                },
            );
            if first == 0 { [earlier, later] } else { [later, earlier] }
        });
    }
}

#[test]
fn shutdown_wakes_every_reader() {
    streams_give(vec![text(""); 3], |near, _| {
        run_with_partner(3, |_| read_text(near), || near.shutdown(Shutdown::Read)).0
    });
}

#[test]
fn shutdown_wakes_every_writer() {
    for how in [Shutdown::Write, Shutdown::Both] {
        streams_give(vec![Err(EPIPE); 3], |mut near, _| {
            fill(near);
            let write = |_| outcome({ near }.write_all(&pattern(FLOOD)));
            let (outcomes, _) = run_with_partner(3, write, || near.shutdown(how));
            assert!(near.write(b"x").is_err());
            outcomes
        });
    }
}

#[test]
fn a_mode_or_timeout_set_through_a_duplicate_holds_at_once() {
    streams_give([text("a"), Err(EAGAIN), text("b"), Err(EAGAIN), text("c")], |near, far| {
        let twin = near.try_clone().unwrap();
        let waits_for = |bytes| until(|| read_text(near), || send(far, bytes, 0));
        let first = waits_for(b"a");
        twin.set_nonblocking(true).unwrap();
        let nonblocking = read_text(near);
        twin.set_nonblocking(false).unwrap();
        let second = waits_for(b"b");
        twin.set_read_timeout(Some(MOMENT)).unwrap();
        let timed_out = after_timeout(|| read_text(near));
        twin.set_read_timeout(None).unwrap();
        [first, nonblocking, second, timed_out, waits_for(b"c")]
    });
}

#[test]
fn a_number_that_is_reused_keeps_nothing_of_its_past() {
    both_give([Err(EAGAIN), text("socket"), text("pipe"), text("\x7fELF"), text("old")], || {
        let (old, old_peer) = tcp_pair();
        let number = as_file(&old);
        let reuse_for = |new: OwnedFd| unsafe {
            libc::dup3(new.as_raw_fd(), number.as_raw_fd(), libc::O_CLOEXEC);
        };
        // This leaves the old socket armed under the number, and `old` keeps it alive.
        old.set_read_timeout(Some(MOMENT)).unwrap();
        let timed_out = read_text(&number);

        let (socket, peer) = unix_pair();
        reuse_for(socket.into());
        let stir_both = || {
            send(&old_peer, b"old", 0).unwrap();
            std::thread::sleep(2 * MOMENT);
            send(&peer, b"socket", 0)
        };
        let from_socket = until(|| read_text(&number), stir_both);

        let (reader, mut writer) = std::io::pipe().unwrap();
        reuse_for(reader.into());
        let from_pipe = until(|| read_text(&number), || writer.write(b"pipe"));

        reuse_for(std::fs::File::open(std::env::current_exe().unwrap()).unwrap().into());
        let from_file = read_text((&number).take(4));
        [timed_out, from_socket, from_pipe, from_file, read_text(&old)]
    });
}

#[test]
fn a_socket_shared_with_an_os_thread_blocks_for_both() {
    streams_give([Ok(1), Ok(1)], |near, far| {
        let read = || recv(near, 1, 0).map(|text| text.len());
        std::thread::scope(|s| {
            let outsider = s.spawn(read);
            [until(read, || send(far, b"ab", 0)), outsider.join().unwrap()]
        })
    });
}

#[test]
fn a_socket_shared_with_a_child_process_blocks_for_both() {
    streams_give((text("ours"), text("theirs"), true), |near, far| {
        let ours = until(|| read_text(near), || send(far, b"ours", 0));
        let inherited = || Stdio::from(near.as_fd().try_clone_to_owned().unwrap());
        // `cat` would fail with `EAGAIN` if it were handed a non-blocking socket.
        let mut cat = Command::new("cat").stdin(inherited()).stdout(inherited()).spawn().unwrap();
        let theirs = until(|| read_text(far), || send(far, b"theirs", 0));
        far.shutdown(Shutdown::Write).unwrap();
        (ours, theirs, cat.wait().unwrap().success())
    });
}

#[test]
fn threads_of_two_runtimes_can_wait_on_one_socket() {
    let (near, far) = testkit::watchdog(tcp_pair);
    let read = |_| on_lone_worker(|| recv(&near, 1, 0));
    let (mut bytes, _) = run_with_partner(2, read, || send(&far, b"ab", 0));
    bytes.sort();
    assert_eq!(bytes, [text("a"), text("b")]);
}
