//! Calls that are known to block hand their worker off, and short ones that are not known overlap.

use std::fs::File;
use std::io::Read;
use std::net::ToSocketAddrs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use fescue::inspect::counters;
use fescue::thread::{self, Priority};
use testkit::{
    green_only, isolated, not_tested, on_each_runtime, on_lone_worker, on_runtime, on_workers,
    os_threads, work_unit,
};

use crate::scratch::Scratch;
use crate::spinning::{on_threads, sleep_until};

/// Sleeps in a way that no hook sees.
fn sleep_unhooked(micros: i64) {
    let mut left = libc::timespec { tv_sec: 0, tv_nsec: micros * 1000 };
    while unsafe { libc::syscall(libc::SYS_nanosleep, &raw mut left, &raw mut left) } != 0 {}
}

fn hand_offs_in(times: u64, mut call: impl FnMut(u64)) -> u64 {
    let before = counters().blocked_workers;
    (0..times).for_each(&mut call);
    counters().blocked_workers - before
}

#[test]
fn blocking_returns_a_value_keeps_errno_nests_and_unwinds_on_any_thread() {
    let check = || {
        let borrowed = std::rc::Rc::new(5);
        assert_eq!(thread::blocking(|| thread::blocking(|| *borrowed + 1)), 6);
        assert_eq!(thread::blocking(|| unsafe { libc::close(-1) }), -1);
        assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EBADF));
        let unwound = std::panic::catch_unwind(|| thread::blocking(|| thread::exit()));
        assert!(unwound.unwrap_err().is::<thread::Exit>());
    };
    testkit::watchdog(check);
    on_lone_worker(check);
    on_each_runtime(|| on_threads(50, |_| check()));
}

#[test]
fn inside_blocking_a_thread_keeps_its_os_thread_and_can_wait_for_others() {
    let check = || {
        let (sender, numbers) = mpsc::channel();
        thread::blocking(|| {
            let before = unsafe { libc::gettid() };
            let child =
                thread::spawn(move || (0..3).for_each(|number| sender.send(number).unwrap()));
            assert_eq!(numbers.iter().sum::<i32>(), 3);
            child.join().unwrap();
            thread::yield_now();
            assert_eq!(unsafe { libc::gettid() }, before);
        });
    };
    on_lone_worker(check);
    on_each_runtime(|| on_threads(20, |_| check()));
}

#[test]
fn a_child_that_is_forked_inside_blocking_returns_from_it() {
    isolated(|| {
        on_workers(1, || {
            let (child, mut status) = (thread::blocking(|| unsafe { libc::fork() }), 0);
            if child == 0 {
                unsafe { libc::_exit(7) };
            }
            unsafe { libc::waitpid(child, &mut status, 0) };
            assert_eq!(status, 7 << 8);
        });
    });
}

/// The monitor could not hand off for each of so many calls, since they are short and nobody waits.
#[test]
fn known_calls_hand_off_by_themselves_unless_they_need_not_wait() {
    const TIMES: u64 = 200;
    if !green_only() {
        return;
    }
    isolated(|| {
        let scratch = Scratch::new();
        let file = File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(scratch.path("data"))
            .unwrap();
        let in_memory = unsafe { libc::memfd_create(c"".as_ptr(), 0) };
        on_runtime(fescue::Runtime::builder().workers(1), || {
            assert!(hand_offs_in(TIMES, |_| thread::blocking(|| ())) >= TIMES);
            assert!(hand_offs_in(TIMES, |_| drop(("localhost", 1).to_socket_addrs())) >= TIMES);
            let save = |index| {
                file.write_all_at(&[1; 4096], index * 4096).and_then(|()| file.sync_all()).unwrap()
            };
            let saves = hand_offs_in(TIMES, save);
            let cheap = |_| {
                assert_eq!(unsafe { libc::fsync(in_memory) }, 0);
                file.lock().and_then(|()| file.unlock()).unwrap();
                file.read_exact_at(&mut [0], 0).unwrap();
            };
            assert!(hand_offs_in(TIMES, cheap) < TIMES / 2);
            let advise = |advice| {
                assert_eq!(unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) }, 0)
            };
            if !is_on_disk(&file) {
                return not_tested("the target folder is not on a disk");
            }
            advise(libc::POSIX_FADV_RANDOM);
            advise(libc::POSIX_FADV_DONTNEED);
            let reads = hand_offs_in(TIMES, |_| (&file).read_exact(&mut [0; 4096]).unwrap());
            advise(libc::POSIX_FADV_DONTNEED);
            let at_offsets = hand_offs_in(TIMES, |index| {
                file.read_exact_at(&mut [0; 4096], index * 4096).unwrap()
            });
            assert!(
                [saves, reads, at_offsets].iter().all(|&count| count > TIMES / 2),
                "{saves} {reads} {at_offsets}"
            );
        });
    });
}

fn is_on_disk(file: &File) -> bool {
    let mut system: libc::statfs = unsafe { std::mem::zeroed() };
    unsafe { libc::fstatfs(file.as_raw_fd(), &mut system) };
    [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC].contains(&system.f_type)
}

#[test]
fn files_are_read_where_a_sandbox_refuses_preadv2_and_workers_block() {
    isolated(|| {
        testkit::refuse(libc::SYS_preadv2, 1, libc::ENOSYS);
        on_workers(1, || {
            thread::blocking(|| ());
            assert!(
                std::fs::read_to_string(env!("CARGO_MANIFEST_PATH")).unwrap().contains("[package]")
            );
        });
    });
}

/// Each call is far too short for the monitor to find one worker in it twice.
#[test]
fn short_calls_that_are_not_hooked_overlap_and_the_extra_workers_go_again() {
    isolated(|| {
        let (outside, in_flight, is_done) =
            (os_threads(), AtomicUsize::new(0), AtomicBool::new(false));
        on_runtime(fescue::Runtime::builder().workers(1), || {
            let streaks = AtomicUsize::new(0);
            on_threads(16, |_| {
                while !is_done.load(SeqCst) {
                    let others = in_flight.fetch_add(1, SeqCst);
                    sleep_unhooked(40);
                    in_flight.fetch_sub(1, SeqCst);
                    if others < 2 {
                        streaks.store(0, SeqCst);
                    } else if streaks.fetch_add(1, SeqCst) == 50 {
                        is_done.store(true, SeqCst);
                    }
                    thread::yield_now();
                }
            });
            sleep_until(|| os_threads() <= outside + 5);
        });
    });
}

const CROWD: usize = 300;

/// Has a crowd keep making short calls, on too few spares for all, while `other` runs. Returns how many.
fn calls_during(spares: usize, other: fn()) -> usize {
    let (calls, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    on_runtime(fescue::Runtime::builder().workers(1).max_spares(spares), || {
        thread::scope(|s| {
            for _ in 0..CROWD {
                s.spawn(|| {
                    while !is_done.load(SeqCst) {
                        thread::blocking(|| sleep_unhooked(200));
                        calls.fetch_add(1, SeqCst);
                    }
                });
            }
            sleep_until(|| calls.load(SeqCst) > 2 * CROWD);
            let before = calls.load(SeqCst);
            other();
            is_done.store(true, SeqCst);
            calls.load(SeqCst) - before
        })
    })
}

/// Threads that come back from calls count as woken, and no worker lasts for a slice.
#[test]
fn a_crowd_that_keeps_blocking_starves_no_level() {
    if !green_only() {
        return;
    }
    calls_during(100, || (0..5000).for_each(|_| work_unit()));
    calls_during(100, || {
        thread::current().set_priority(Priority::Lowest);
        (0..5).for_each(|_| thread::yield_now());
    });
    for spares in [3, 100] {
        let calls = calls_during(spares, || (0..20).for_each(|_| thread::yield_now()));
        assert!(calls < 20 * 10 * CROWD, "{calls} calls went before 20 yields, on {spares} spares");
    }
}

/// The monitor nearly always finds such a worker asleep, and so cannot preempt it.
#[test]
fn with_no_spare_left_a_loop_of_calls_still_shares_its_worker() {
    const CALLS: usize = 100;
    if !green_only() {
        return;
    }
    let wait_for_no_signal = || {
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: 20_000_000 };
        unsafe { libc::sigtimedwait(&std::mem::zeroed(), std::ptr::null_mut(), &timeout) };
    };
    let kinds: [fn(); 2] = [|| thread::blocking(|| sleep_unhooked(20_000)), wait_for_no_signal];
    for (kind, call) in kinds.into_iter().enumerate() {
        on_lone_worker(|| {
            let (calls, has_run) = (AtomicUsize::new(0), AtomicBool::new(false));
            thread::scope(|s| {
                s.spawn(|| has_run.store(true, SeqCst));
                while !has_run.load(SeqCst) && calls.fetch_add(1, SeqCst) < CALLS {
                    call();
                }
            });
            assert!(calls.load(SeqCst) < CALLS, "the other thread never ran beside kind {kind}");
        });
    }
}
