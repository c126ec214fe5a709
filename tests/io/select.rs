//! `select`, `pselect` and `ppoll` park.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::ptr::{null, null_mut};
use std::time::Duration;

use libc::{POLLIN, pollfd, timespec, timeval};
use testkit::{green_only, isolated, on_workers};

use crate::differential::*;
use crate::sockets::*;

/// Room for descriptors far beyond `FD_SETSIZE`.
type Set = [u64; 512];

fn set_of(members: &[i32]) -> Set {
    let mut set = [0; 512];
    members.iter().for_each(|&fd| set[fd as usize / 64] |= 1 << (fd % 64));
    set
}

fn to_timeval(time: Duration) -> timeval {
    timeval { tv_sec: time.as_secs() as _, tv_usec: time.subsec_micros().into() }
}

/// The outcome, and for each set the positions in it of the members that are left.
fn select(wishes: [&[i32]; 3], timeout: Option<&mut timeval>) -> (Outcome, [Vec<usize>; 3]) {
    let count = wishes.concat().into_iter().max().map_or(0, |highest| highest + 1);
    let mut sets = wishes.map(set_of);
    let [read, write, error] = sets.each_mut().map(|set| set.as_mut_ptr().cast());
    let timeout = timeout.map_or(null_mut(), std::ptr::from_mut);
    let outcome = raw(unsafe { libc::select(count, read, write, error, timeout) });
    let is_left = |set: usize, fd: i32| sets[set][fd as usize / 64] >> (fd % 64) & 1 == 1;
    let left =
        |set: usize| (0..wishes[set].len()).filter(|&i| is_left(set, wishes[set][i])).collect();
    (outcome, [0, 1, 2].map(left))
}

#[test]
fn select_waits_and_leaves_only_those_that_are_ready() {
    both_give((Ok(1), [vec![1], vec![], vec![]]), || {
        let ((quiet, _peer), (reader, mut writer)) = (unix_pair(), std::io::pipe().unwrap());
        fill(&quiet);
        let (quiet, reader) = (quiet.as_raw_fd(), reader.as_raw_fd());
        until(|| select([&[quiet, reader], &[quiet], &[quiet]], None), || writer.write(b"x"))
    });
}

#[test]
fn select_waits_for_room_and_for_urgent_data() {
    both_give([(Ok(1), [vec![], vec![0], vec![]]), (Ok(1), [vec![], vec![], vec![0]])], || {
        let ((near, far), (ours, theirs)) = (unix_pair(), tcp_pair());
        fill(&near);
        let drain = || while recv(&far, 4096, libc::MSG_DONTWAIT).is_ok() {};
        [
            until(|| select([&[], &[near.as_raw_fd()], &[]], None), drain),
            until(
                || select([&[], &[], &[ours.as_raw_fd()]], None),
                || send(&theirs, b"!", libc::MSG_OOB),
            ),
        ]
    });
}

#[test]
fn select_leaves_the_time_that_it_did_not_use() {
    both_give((Ok(1), true, (Ok(0), [vec![], vec![], vec![]]), (0, 0)), || {
        let (near, far) = unix_pair();
        let with =
            |mut time: timeval| (select([&[near.as_raw_fd()], &[], &[]], Some(&mut time)), time);
        let (expired, none) = after_timeout(|| with(to_timeval(MOMENT)));
        let ((woken, _), rest) = until(|| with(to_timeval(AGES)), || send(&far, b"x", 0));
        (woken, (800..1000).contains(&rest.tv_sec), expired, (none.tv_sec, none.tv_usec))
    });
}

#[test]
fn select_fails_as_the_kernel_does_and_then_leaves_its_sets_alone() {
    const NOT_OPEN: i32 = 60;
    isolated(|| {
        both_give(
            [libc::EBADF, libc::EINVAL].map(|error| (Err(error), [vec![0], vec![], vec![]])),
            || {
                let ((near, _far), mut negative) =
                    (unix_pair(), timeval { tv_sec: -1, tv_usec: 0 });
                [
                    select([&[NOT_OPEN], &[], &[]], None),
                    select([&[near.as_raw_fd()], &[], &[]], Some(&mut negative)),
                ]
            },
        );
    });
}

#[test]
fn select_sleeps_through_a_hang_up_that_its_set_does_not_count() {
    isolated(|| {
        let before = fescue::inspect::counters();
        both_give(Ok(0), || {
            let (reader, _) = std::io::pipe().unwrap();
            after_timeout(|| {
                select([&[], &[], &[reader.as_raw_fd()]], Some(&mut to_timeval(MOMENT))).0
            })
        });
        let parks = fescue::inspect::counters().parks - before.parks;
        assert!(parks <= 5 && (parks > 0) == green_only(), "{parks} parks");
    });
}

#[test]
fn select_takes_a_set_larger_than_usual_and_a_count_larger_than_its_set() {
    isolated(|| {
        both_give(Ok(1), || {
            let (near, far) = unix_pair();
            send(&far, b"x", 0).unwrap();
            let mut set: libc::fd_set = unsafe { std::mem::zeroed() };
            unsafe { libc::FD_SET(near.as_raw_fd(), &mut set) };
            raw(unsafe { libc::select(i32::MAX, &mut set, null_mut(), null_mut(), null_mut()) })
        });
        limit_descriptors(4000);
        both_give((Ok(1), [vec![0], vec![], vec![]]), || {
            let (near, far) = unix_pair();
            assert_eq!(unsafe { libc::dup2(near.as_raw_fd(), 3000) }, 3000);
            until(|| select([&[3000], &[], &[]], None), || send(&far, b"x", 0))
        });
    });
}

type Masked = fn(i32, *const timespec, *const libc::sigset_t) -> Outcome;

const MASKED: [Masked; 2] = [
    |fd, time, mask| {
        raw(unsafe { libc::ppoll(&mut pollfd { fd, events: POLLIN, revents: 0 }, 1, time, mask) })
    },
    |fd, time, mask| {
        raw(unsafe {
            libc::pselect(
                fd + 1,
                set_of(&[fd]).as_mut_ptr().cast(),
                null_mut(),
                null_mut(),
                time,
                mask,
            )
        })
    },
];

#[test]
fn ppoll_and_pselect_park_time_out_and_refuse_a_bad_time() {
    both_give([[Ok(0), Err(libc::EINVAL), Ok(1), Ok(1)]; 2], || {
        MASKED.map(|call| {
            let (near, far) = unix_pair();
            let (fd, mut all) = (near.as_raw_fd(), unsafe { std::mem::zeroed() });
            unsafe { libc::sigfillset(&mut all) };
            let once = |masks: bool| {
                let wait = || call(fd, null(), if masks { &all } else { null() });
                (until(wait, || send(&far, b"x", 0)), recv(&near, 1, 0)).0
            };
            [
                after_timeout(|| {
                    call(fd, &timespec { tv_sec: 0, tv_nsec: MOMENT.as_nanos() as _ }, null())
                }),
                call(fd, &timespec { tv_sec: 0, tv_nsec: 1_000_000_000 }, null()),
                once(false),
                once(true),
            ]
        })
    });
}

#[test]
fn a_mask_that_lets_a_blocked_signal_in_still_ends_the_wait() {
    extern "C" fn ignore(_: i32) {}
    isolated(|| unsafe {
        let [mut one, mut none]: [libc::sigset_t; 2] = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::sigaddset(&mut one, libc::SIGUSR1);
        libc::signal(libc::SIGUSR1, ignore as *const () as usize);
        libc::pthread_sigmask(libc::SIG_BLOCK, &one, null_mut());
        let (near, _far) = unix_pair();
        for call in MASKED {
            let interrupted = || {
                libc::raise(libc::SIGUSR1);
                call(near.as_raw_fd(), null(), &none)
            };
            let on_one_os_thread = || fescue::thread::without_preemption(interrupted);
            assert_eq!(on_workers(1, on_one_os_thread), Err(libc::EINTR));
        }
    });
}
