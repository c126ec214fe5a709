//! `epoll_wait` and its kin park, and the nesting that this takes does not show.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::null;
use std::sync::Barrier;

use fescue::inspect::{ThreadInfo, ThreadState, dump};
use libc::{EPOLLET, EPOLLIN, epoll_event, timespec};
use testkit::{green_only, isolated, on_workers, os_threads};

use crate::differential::*;
use crate::sockets::*;

/// More than may be nested around one file.
const MANY: usize = 600;

pub struct Epoll(OwnedFd);

impl Epoll {
    pub fn new() -> Epoll {
        Epoll(unsafe { OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC)) })
    }

    pub fn add(&self, source: &impl AsRawFd, events: i32) -> Outcome {
        let mut event = epoll_event { events: events as u32, u64: 7 };
        raw(unsafe {
            libc::epoll_ctl(self.0.as_raw_fd(), libc::EPOLL_CTL_ADD, source.as_raw_fd(), &mut event)
        })
    }

    pub fn wait(&self, millis: i32) -> Outcome<Vec<(i32, u64)>> {
        wait_with(KINDS[0], self.0.as_raw_fd(), 4, millis)
    }
}

type Wait = fn(i32, *mut epoll_event, i32, i32) -> i32;

const KINDS: [Wait; 3] = [
    |fd, events, most, millis| unsafe { libc::epoll_wait(fd, events, most, millis) },
    |fd, events, most, millis| unsafe { libc::epoll_pwait(fd, events, most, millis, null()) },
    |fd, events, most, millis| {
        let time = timespec { tv_sec: 0, tv_nsec: i64::from(millis) * 1_000_000 };
        unsafe {
            libc::epoll_pwait2(fd, events, most, if millis < 0 { null() } else { &time }, null())
        }
    },
];

fn wait_with(wait: Wait, fd: i32, most: i32, millis: i32) -> Outcome<Vec<(i32, u64)>> {
    let mut events = [epoll_event { events: 0, u64: 0 }; 4];
    let count = raw(wait(fd, events.as_mut_ptr(), most, millis))?;
    Ok(events[..count].iter().map(|event| (event.events as i32, event.u64)).collect())
}

fn readable() -> Outcome<Vec<(i32, u64)>> {
    Ok(vec![(EPOLLIN, 7)])
}

#[test]
fn each_kind_of_wait_parks_times_out_and_fails_as_the_kernel_does() {
    for wait in KINDS {
        let errors = [libc::EINVAL, libc::EINVAL, libc::EBADF].map(Err);
        both_give(([Ok(vec![]), readable(), Ok(vec![]), readable()], errors), || {
            let (epoll, (near, far)) = (Epoll::new(), unix_pair());
            epoll.add(&near, EPOLLIN | EPOLLET).unwrap();
            let fd = epoll.0.as_raw_fd();
            let woken = || until(|| wait_with(wait, fd, 4, -1), || send(&far, b"x", 0));
            let timed_out = || after_timeout(|| wait_with(wait, fd, 4, MOMENT.as_millis() as i32));
            let refused = [(fd, 0), (near.as_raw_fd(), 4), (-1, 4)];
            (
                [wait_with(wait, fd, 4, 0), woken(), timed_out(), woken()],
                refused.map(|(fd, most)| wait_with(wait, fd, most, -1)),
            )
        });
    }
}

#[test]
fn a_descriptor_that_is_added_during_the_wait_ends_it() {
    both_give(readable(), || {
        let (epoll, (near, far)) = (Epoll::new(), unix_pair());
        send(&far, b"x", 0).unwrap();
        until(|| epoll.wait(-1), || epoll.add(&near, EPOLLIN))
    });
}

#[test]
fn any_number_of_instances_wait_for_one_file() {
    isolated(|| {
        limit_descriptors(1000);
        both_give(vec![(Ok(vec![]), readable()); MANY], || {
            let ((near, far), all_timed_out) = (unix_pair(), Barrier::new(MANY + 1));
            let wait_twice = |_| {
                let epoll = Epoll::new();
                epoll.add(&near, EPOLLIN).unwrap();
                let first = epoll.wait(1);
                all_timed_out.wait();
                (first, epoll.wait(-1))
            };
            run_with_partner(MANY, wait_twice, || {
                all_timed_out.wait();
                std::thread::sleep(MOMENT);
                send(&far, b"x", 0)
            })
            .0
        });
    });
}

#[test]
fn one_file_is_added_to_any_number_of_instances_that_threads_wait_for() {
    isolated(|| {
        limit_descriptors(1000);
        both_give((vec![readable(); MANY], vec![Ok(0); MANY]), || {
            let ((near, far), instances) = (unix_pair(), [(); MANY].map(|()| Epoll::new()));
            instances.iter().for_each(|epoll| drop(epoll.wait(1)));
            run_with_partner(
                MANY,
                |index| instances[index].wait(-1),
                || {
                    let added: Vec<_> =
                        instances.iter().map(|epoll| epoll.add(&near, EPOLLIN)).collect();
                    send(&far, b"x", 0).unwrap();
                    added
                },
            )
        });
    });
}

#[test]
fn instances_nest_as_deep_as_on_os_threads_under_one_that_a_thread_waits_for() {
    isolated(|| {
        let chain = || {
            let ((near, far), instances) = (unix_pair(), [(); 8].map(|()| Epoll::new()));
            pair(
                || instances[0].wait(-1),
                || {
                    let nests = |pair: &&[Epoll]| pair[0].add(&pair[1].0, EPOLLIN).is_ok();
                    let depth = instances.windows(2).take_while(nests).count();
                    instances[0].add(&near, EPOLLIN).unwrap();
                    send(&far, b"x", 0).unwrap();
                    depth
                },
            )
        };
        let (_, depth) = chain();
        assert!((2..7).contains(&depth));
        both_give((readable(), depth), chain);
    });
}

#[test]
fn a_refused_addition_leaves_a_runtime_whole_whose_descriptors_were_once_instances() {
    isolated(|| {
        on_lone_worker(|| {
            [(); 8].map(|()| Epoll::new()).iter().for_each(|epoll| drop(epoll.wait(1)))
        });
        let (runtime, (near, far)) =
            (testkit::runtime(1).max_spares(0).build().unwrap(), unix_pair());
        let reader = runtime.spawn(move || read_text(&near));
        let epoll = runtime.run(|| (std::thread::sleep(MOMENT), Epoll::new()).1);
        assert_eq!(epoll.add(&epoll.0, EPOLLIN), Err(libc::EINVAL));
        // By then the worker sleeps in the poller, with no timer of its own.
        (0..3).for_each(|_| (std::thread::sleep(5 * MOMENT), runtime.run(|| ())).1);
        send(&far, b"x", 0).unwrap();
        assert_eq!(reader.join().unwrap(), text("x"));
    });
}

#[test]
fn two_thousand_tokio_runtimes_wait_on_a_few_os_threads() {
    const RUNTIMES: usize = 2000;
    if !green_only() {
        return;
    }
    isolated(|| {
        limit_descriptors(5 * RUNTIMES as u64);
        on_workers(2, || {
            let ((near, far), all_made) = (unix_pair(), Barrier::new(RUNTIMES + 1));
            near.set_nonblocking(true).unwrap();
            let wait = |_| {
                let runtime =
                    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
                runtime.block_on(async {
                    let own = tokio::net::TcpStream::from_std(near.try_clone().unwrap()).unwrap();
                    tokio::time::sleep(MOMENT).await;
                    all_made.wait();
                    own.readable().await.unwrap();
                });
            };
            run_with_partner(RUNTIMES, wait, || {
                all_made.wait();
                let is_busy =
                    |one: &&ThreadInfo| one.is_green() && one.state() != ThreadState::Parked;
                while dump().threads().iter().filter(is_busy).count() > 1 || os_threads() >= 50 {
                    std::thread::sleep(MOMENT);
                }
                send(&far, b"x", 0).unwrap();
            });
        });
    });
}
