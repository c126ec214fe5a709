//! Pipes, a child's output and event counters mean what the kernel's do.

use std::fs::File;
use std::io::{Read, Write, pipe};
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};

use crate::differential::*;
use crate::sockets::{FLOOD, is_nonblocking, set_nonblocking};

#[test]
fn a_pipe_read_waits_for_data_and_then_for_the_end() {
    both_give([text("some"), text("")], || {
        let (reader, mut writer) = pipe().unwrap();
        let first = until(|| read_text(&reader), || writer.write(b"some"));
        [first, until(|| read_text(&reader), || drop(writer))]
    });
}

#[test]
fn a_pipe_write_takes_the_whole_buffer() {
    both_give((Ok(FLOOD), true, false), || {
        let ((mut reader, writer), bytes) = (pipe().unwrap(), pattern(FLOOD));
        let (written, is_intact) = pair(
            || outcome((&writer).write(&bytes)),
            || {
                let mut copy = vec![0; FLOOD];
                reader.read_exact(&mut copy).is_ok() && copy == bytes
            },
        );
        (written, is_intact, is_nonblocking(&writer))
    });
}

#[test]
fn small_writes_to_a_full_pipe_are_never_interleaved() {
    const RECORD: usize = libc::PIPE_BUF - 5;
    both_give((vec![true; 4], true), || {
        let (mut reader, writer) = pipe().unwrap();
        let write = |id| (0..50).all(|_| (&writer).write(&[id as u8; RECORD]).unwrap() == RECORD);
        run_with_partner(4, write, || {
            let mut bytes = vec![0; 4 * 50 * RECORD];
            bytes.chunks_mut(1_000).for_each(|piece| reader.read_exact(piece).unwrap());
            bytes.chunks(RECORD).all(|record| record == [record[0]; RECORD])
        })
    });
}

#[test]
fn a_nonblocking_pipe_never_waits() {
    both_give((Err(libc::EAGAIN), true, Err(libc::EAGAIN)), || {
        let (reader, mut writer) = pipe().unwrap();
        set_nonblocking(&reader);
        set_nonblocking(&writer);
        let (empty, count) = (read_text(&reader), writer.write(&pattern(FLOOD)).unwrap());
        (empty, count < FLOOD, outcome(writer.write(b"x")))
    });
}

#[test]
fn closing_the_reader_fails_a_waiting_write() {
    both_give(Err(libc::EPIPE), || {
        let (reader, writer) = pipe().unwrap();
        until(|| outcome((&writer).write_all(&pattern(FLOOD))), || drop(reader))
    });
}

#[test]
fn a_childs_output_is_read_while_another_thread_feeds_it() {
    both_give(true, || {
        let mut cat = Command::new("cat");
        cat.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let (mut cat, bytes) = (cat.spawn().unwrap(), pattern(FLOOD / 4));
        let input = cat.stdin.take().unwrap();
        let cat = std::sync::Mutex::new(Some(cat));
        let collect = || cat.lock().unwrap().take().unwrap().wait_with_output().unwrap().stdout;
        until(collect, || { input }.write_all(&bytes)) == bytes
    });
}

#[test]
fn a_read_of_an_event_counter_waits_for_a_count() {
    both_give((8, 7), || {
        let counter = unsafe { File::from_raw_fd(libc::eventfd(0, libc::EFD_CLOEXEC)) };
        let read = || {
            let mut bytes = [0; 16];
            ((&counter).read(&mut bytes).unwrap(), bytes[0])
        };
        until(read, || (&counter).write(&7u64.to_le_bytes()))
    });
}
