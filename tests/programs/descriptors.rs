//! The runtime's descriptors, in a program that takes all numbers for its own.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use fescue::thread;
use testkit::{Child, green_only, isolated, on_lone_worker, on_workers};

use crate::c_locks::meet_in_c;
use crate::scratch::Scratch;
use crate::spinning::take_turns;

fn wait_for_a_byte() {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    thread::scope(|s| {
        s.spawn(|| assert_eq!(near.read(&mut [0]).unwrap(), 1));
        thread::sleep(Duration::from_millis(2));
        far.write_all(b"x").unwrap();
    });
}

/// Closes all but the standard three, and runs `test` while one file has the first hundred numbers.
fn with_every_number_reused(test: impl FnOnce()) {
    let scratch = Scratch::new();
    assert_eq!(unsafe { libc::close_range(3, u32::MAX, 0) }, 0);
    let files = Vec::from_iter((0..100).map(|_| File::create(scratch.path("own")).unwrap()));
    test();
    assert!(
        files
            .iter()
            .all(|file| file.metadata().is_ok_and(|file| file.is_file() && file.len() == 0))
    );
}

#[test]
fn the_runtime_recovers_when_its_descriptors_are_closed_and_leaves_their_numbers_alone() {
    isolated(|| {
        // With no spare, a wait that could not park would stop everything.
        on_lone_worker(|| {
            for _ in 0..3 {
                wait_for_a_byte();
                with_every_number_reused(|| {
                    (0..3).for_each(|_| (wait_for_a_byte(), take_turns()).0)
                });
            }
        });
    });
}

#[test]
fn a_thread_that_waits_while_the_runtimes_descriptors_are_closed_is_still_woken() {
    isolated(|| {
        let (mut near, mut far) = UnixStream::pair().unwrap();
        let last_own = far.as_raw_fd().max(near.as_raw_fd()) as u32;
        on_lone_worker(|| {
            let reader = thread::spawn(move || near.read(&mut [0]).unwrap());
            thread::sleep(Duration::from_millis(2));
            assert_eq!(unsafe { libc::close_range(last_own + 1, u32::MAX, 0) }, 0);
            far.write_all(b"x").unwrap();
            assert_eq!(reader.join().unwrap(), 1);
        });
    });
}

#[test]
fn a_trace_is_not_written_to_the_file_that_has_taken_its_number() {
    if green_only() {
        let scratch = Scratch::new();
        Child::new("only").env("FESCUE_TRACE", scratch.path("trace")).passes(|| {
            on_workers(1, || {
                // The end of a recording has every sink take its events.
                with_every_number_reused(|| drop(fescue::inspect::record(take_turns)));
            });
        });
    }
}

#[test]
fn the_runtime_never_takes_the_lowest_free_number() {
    // glibc opens a file of its own when it makes its ninth arena.
    Child::new("only").env("MALLOC_ARENA_MAX", "1").passes(|| {
        on_workers(1, || {
            let open = || File::open("/dev/null").unwrap().as_raw_fd();
            let (lowest, (mut near, mut far)) = (open(), UnixStream::pair().unwrap());
            thread::spawn(move || far.write_all(b"x").map(|()| std::mem::forget(far)));
            near.read_exact(&mut [0]).unwrap();
            assert_eq!(open(), lowest + 2);
            // The monitor reads /proc for each worker that blocks.
            let blockers = thread::spawn(|| (0..100).for_each(|_| meet_in_c(3)));
            std::thread::scope(|s| {
                s.spawn(|| {
                    while !blockers.is_finished() {
                        assert_eq!(open(), lowest + 2);
                    }
                });
            });
        });
    });
}

#[test]
fn an_epoll_instance_that_gets_the_runtimes_number_is_left_alone() {
    isolated(|| unsafe {
        let runtime = testkit::runtime(1).max_spares(0).build().unwrap();
        runtime.run(wait_for_a_byte);
        assert_eq!(libc::close_range(3, u32::MAX, 0), 0);
        // As mio opens them. The first stands alone, so that the pairs have the runtime's numbers.
        libc::dup(0);
        let open_pair = |_| {
            let (epoll, waker) = (libc::epoll_create1(0), libc::eventfd(0, 0));
            let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 7 };
            assert_eq!(libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, waker, &mut event), 0);
            epoll
        };
        let instances = Vec::from_iter((0..40).map(open_pair));
        let describe =
            || {
                Vec::from_iter(instances.iter().map(|one| {
                    std::fs::read_to_string(format!("/proc/self/fdinfo/{one}")).unwrap()
                }))
            };
        let before = describe();
        runtime.run(|| (wait_for_a_byte(), assert_eq!(describe(), before)));
        drop(runtime);
        assert_eq!(describe(), before);
    });
}

#[test]
fn a_socket_that_gets_any_one_of_the_runtimes_numbers_can_be_waited_on() {
    for number in 48..52 {
        Child::new(number).passes(|| {
            on_workers(2, || {
                let (near, mut far) = UnixStream::pair().unwrap();
                let mut near = unsafe {
                    <UnixStream as std::os::fd::FromRawFd>::from_raw_fd(libc::dup2(
                        near.as_raw_fd(),
                        number,
                    ))
                };
                let reader = thread::spawn(move || near.read(&mut [0]).unwrap());
                // Each wakes the worker that sleeps in the poller.
                (0..20).for_each(|_| {
                    (thread::sleep(Duration::from_millis(1)), thread::spawn(|| ())).0
                });
                far.write_all(b"x").unwrap();
                assert_eq!(reader.join().unwrap(), 1);
            });
        });
    }
}

#[test]
fn a_runtime_does_not_take_a_later_ones_descriptors_for_its_own() {
    isolated(|| {
        let start = || testkit::runtime(1).max_spares(0).build().unwrap();
        let first = start();
        assert_eq!(unsafe { libc::close_range(3, u32::MAX, 0) }, 0);
        let second = start();
        (0..10)
            .for_each(|_| [&first, &second].into_iter().for_each(|one| one.run(wait_for_a_byte)));
        drop(first);
        second.run(wait_for_a_byte);
    });
}
