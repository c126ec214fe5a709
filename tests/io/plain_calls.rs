//! Where the hooks step aside: when switched off, and in a signal handler, a fork or an exploration.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicI32, AtomicIsize, Ordering::SeqCst};

use testkit::{Child, green_only, isolated, on_workers};

use crate::differential::*;
use crate::sockets::*;

/// Whether a descriptor has ever been armed in a poller, which begins with one of its own.
fn has_used_poller() -> bool {
    std::fs::read_dir("/proc/self/fdinfo").unwrap().any(|entry| {
        let text = std::fs::read_to_string(entry.unwrap().path());
        text.is_ok_and(|text| text.matches("tfd:").count() > 1)
    })
}

#[test]
fn the_switch_decides_whether_a_read_parks_or_blocks_its_worker() {
    for (value, parks) in [("off", false), ("on", true), ("", true)] {
        Child::new(format!("={value}")).env("FESCUE_IO_HOOKS", value).passes(|| {
            on_workers(1, || {
                let (near, far) = tcp_pair();
                let parks = parks && green_only();
                let answer = || {
                    while parks && !has_used_poller() {
                        fescue::thread::yield_now();
                    }
                    send(&far, b"x", 0)
                };
                assert_eq!(until(|| read_text(&near), answer), text("x"));
                assert_eq!(has_used_poller(), parks);
            });
        });
    }
}

#[test]
fn a_bad_value_of_the_switch_is_named() {
    Child::new("bad").env("FESCUE_IO_HOOKS", "maybe").passes(|| {
        let error = fescue::Runtime::builder().build().unwrap_err();
        assert_eq!(error.to_string(), r#"FESCUE_IO_HOOKS is "maybe", but accepts on or off"#);
    });
}

#[test]
fn the_preemption_signal_never_fails_a_plain_call_that_has_a_timeout() {
    Child::new("off").env("FESCUE_IO_HOOKS", "off").passes(|| {
        let outcomes = on_lone_worker(|| {
            let (near, _far) = unix_pair();
            near.set_read_timeout(Some(std::time::Duration::from_micros(1))).unwrap();
            // Each thread falls asleep at another point around the end of its slice.
            let spin_and_read = |thread| {
                let start = std::time::Instant::now();
                while start.elapsed().as_micros() < 100 + thread as u128 {}
                recv(&near, 1, 0)
            };
            run_with_partner(200, spin_and_read, || ()).0
        });
        assert_eq!(outcomes, vec![Err(libc::EAGAIN); 200]);
    });
}

fn read_byte(fd: i32) -> isize {
    unsafe { libc::read(fd, [0u8].as_mut_ptr().cast(), 1) }
}

/// Runs `read` on a green thread, with a socket that an OS thread writes to a moment later.
fn with_late_byte(read: impl Fn(i32) -> bool + Sync) {
    let (near, far) = unix_pair();
    let without_parking = || on_lone_worker(|| read(near.as_raw_fd()) && !has_used_poller());
    assert!(until(without_parking, || (std::thread::sleep(2 * MOMENT), send(&far, b"x", 0))));
}

#[test]
fn a_read_in_a_signal_handler_blocks_without_parking() {
    static SOURCE: AtomicI32 = AtomicI32::new(-1);
    static COUNT: AtomicIsize = AtomicIsize::new(0);
    extern "C" fn handler(_: i32) {
        COUNT.store(read_byte(SOURCE.load(SeqCst)), SeqCst);
    }
    isolated(|| {
        with_late_byte(|fd| unsafe {
            SOURCE.store(fd, SeqCst);
            libc::signal(libc::SIGUSR1, handler as *const () as usize);
            libc::raise(libc::SIGUSR1);
            COUNT.load(SeqCst) == 1
        });
    });
}

#[test]
fn a_read_in_a_forked_child_blocks_without_parking() {
    isolated(|| {
        with_late_byte(|fd| unsafe {
            let (child, mut status) = (libc::fork(), 0);
            if child == 0 {
                libc::alarm(100);
                libc::_exit(read_byte(fd) as i32);
            }
            // Not `waitpid`, which would park.
            libc::syscall(libc::SYS_wait4, child, &raw mut status, 0usize, 0usize);
            libc::WIFEXITED(status) && libc::WEXITSTATUS(status) == 1
        });
    });
}

#[test]
fn a_timeout_in_an_exploration_runs_on_real_time() {
    if green_only() {
        let time_out = || {
            let (near, _far) = unix_pair();
            near.set_read_timeout(Some(MOMENT)).unwrap();
            let virtual_start = std::time::Instant::now();
            assert_eq!(read_text(&near), Err(libc::EAGAIN));
            assert!(virtual_start.elapsed() < MOMENT);
        };
        testkit::watchdog(|| fescue::explore::check(time_out));
    }
}
