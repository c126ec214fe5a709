//! By default there are as many spares as it takes, and starting one waits for no preempted thread.

use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread;
use testkit::{
    Child, green_only, isolated, on_runtime, on_workers, os_threads, runtime, status_kib,
};

use crate::blocking::{Gate, block_and_release};
use crate::c_locks::meet_in_c;
use crate::scratch::{Scratch, c_path};
use crate::spinning::sleep_until;

/// Reads a byte in a way that no hook sees.
pub fn read_unhooked(reader: &impl std::os::fd::AsRawFd) {
    assert_eq!(
        unsafe { libc::syscall(libc::SYS_read, reader.as_raw_fd(), [0u8].as_mut_ptr(), 1) },
        1
    );
}

fn write_bytes(mut writer: &std::io::PipeWriter, count: usize) {
    std::io::Write::write_all(&mut writer, &vec![0; count]).unwrap();
}

#[test]
fn five_thousand_threads_block_on_each_other_in_calls_that_are_not_hooked() {
    const THREADS: usize = 5000;
    isolated(|| {
        let (reader, writer) = std::io::pipe().unwrap();
        on_runtime(fescue::Runtime::builder().workers(2), || {
            block_and_release(
                THREADS,
                |_| read_unhooked(&reader),
                || write_bytes(&writer, THREADS),
            );
        });
    });
}

#[test]
fn more_threads_than_are_given_spares_at_once_meet_in_a_c_barrier() {
    isolated(|| on_workers(2, || meet_in_c(1100)));
}

fn times_any_os_thread_slept() -> i64 {
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    usage.ru_nvcsw
}

#[test]
fn the_runtime_rests_while_threads_are_blocked_and_also_at_its_cap() {
    isolated(|| {
        for settings in [runtime(2), runtime(2).max_spares(5)] {
            let (runtime, gate) = (settings.build().unwrap(), Gate::shut());
            let wait_until_quiet = || loop {
                let before = times_any_os_thread_slept();
                std::thread::sleep(Duration::from_millis(200));
                if times_any_os_thread_slept() - before < 10 {
                    break gate.open();
                }
            };
            std::thread::scope(|s| {
                s.spawn(|| runtime.run(|| crate::spinning::on_threads(600, |_| gate.pass())));
                wait_until_quiet();
            });
        }
    });
}

#[test]
fn spares_start_while_a_preempted_thread_runs_a_librarys_constructor() {
    static FLAGS: [AtomicI32; 2] = [const { AtomicI32::new(0) }; 2];
    if !green_only() {
        return;
    }
    isolated(|| {
        let (scratch, (reader, writer)) = (Scratch::new(), std::io::pipe().unwrap());
        let library = c_path(scratch.library("slow_start.c", "-g"));
        unsafe { std::env::set_var("FLAGS", FLAGS.as_ptr().addr().to_string()) };
        on_workers(1, || {
            // At its first thread, std looks up a symbol and registers a destructor for the spawner.
            thread::Builder::new().name("first".into()).spawn(|| ()).unwrap().join().unwrap();
            let loader = thread::spawn(move || {
                assert!(!unsafe { libc::dlopen(library.as_ptr(), libc::RTLD_NOW) }.is_null())
            });
            sleep_until(|| FLAGS[0].load(SeqCst) == 1);
            thread::Builder::new().name("named".into()).spawn(|| ()).unwrap().join().unwrap();
            let inside = AtomicUsize::new(0);
            block_and_release(
                20,
                |_| thread::blocking(|| (inside.fetch_add(1, SeqCst), read_unhooked(&reader)).1),
                || {
                    sleep_until(|| inside.load(SeqCst) == 20);
                    FLAGS[1].store(1, SeqCst);
                    write_bytes(&writer, 20);
                },
            );
            loader.join().unwrap();
        });
    });
}

/// Has more threads block than the system has room for, under the limit that `restrict` sets.
fn assert_limit_is_named(limit: &str, restrict: fn()) {
    const THREADS: usize = 300;
    let exhaust = || {
        let (reader, writer) = std::io::pipe().unwrap();
        let (runtime, begun, may_block) = (
            runtime(1).stack_size(64 << 10).build().unwrap(),
            AtomicUsize::new(0),
            AtomicBool::new(false),
        );
        crate::log::collect();
        let block = |_| {
            begun.fetch_add(1, SeqCst);
            sleep_until(|| may_block.load(SeqCst));
            read_unhooked(&reader);
        };
        std::thread::scope(|s| {
            s.spawn(|| runtime.run(|| crate::spinning::on_threads(THREADS, block)));
            sleep_until(|| begun.load(SeqCst) == THREADS);
            restrict();
            may_block.store(true, SeqCst);
            sleep_until(|| !crate::log::lines_with("WARN").is_empty());
            assert!(os_threads() < THREADS as u64);
            write_bytes(&writer, THREADS);
        });
    };
    Child::new(limit).run(exhaust, |ending| {
        ending.assert_passed();
        let messages: Vec<_> =
            ending.stderr.lines().filter(|line| line.starts_with("fescue:")).collect();
        assert!(messages.len() == 1 && messages[0].contains(limit), "{messages:?}");
    });
}

fn set_limit(resource: libc::__rlimit_resource_t, limit: u64) {
    assert_eq!(
        unsafe { libc::setrlimit(resource, &libc::rlimit { rlim_cur: limit, rlim_max: limit }) },
        0
    );
}

#[test]
fn when_the_system_refuses_a_thread_one_message_names_the_limit_and_the_program_goes_on() {
    if !green_only() {
        return;
    }
    assert_limit_is_named("RLIMIT_AS", || {
        set_limit(libc::RLIMIT_AS, (status_kib("VmSize:") << 10) + (100 << 20))
    });
    assert_limit_is_named("RLIMIT_NPROC", || {
        set_limit(libc::RLIMIT_NPROC, 1);
        // The limit does not hold for root.
        assert!(unsafe { libc::getuid() != 0 || libc::setuid(65_534) == 0 });
    });
}

#[test]
fn a_spare_outlasts_a_child_that_is_to_die_with_it() {
    isolated(|| {
        let (outside, (reader, writer)) = (os_threads(), std::io::pipe().unwrap());
        on_workers(1, || {
            let start = || {
                let mut cat = std::process::Command::new("cat");
                let die_with_parent = || {
                    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
                    Ok(())
                };
                unsafe { cat.stdin(reader.try_clone().unwrap()).pre_exec(die_with_parent) };
                cat
            };
            let (gate, started) = (Gate::shut(), AtomicUsize::new(0));
            // Eight spares start a child each, and twenty start none.
            let run = |index: usize| {
                let child = thread::blocking(|| {
                    let child = (index < 8).then(|| start().spawn().unwrap());
                    started.fetch_add(1, SeqCst);
                    gate.pass();
                    child
                });
                assert!(child.is_none_or(|mut child| child.wait().unwrap().success()));
            };
            block_and_release(28, run, || {
                sleep_until(|| started.load(SeqCst) == 28);
                gate.open();
                sleep_until(|| os_threads() <= outside + 5 + 8);
                drop(writer);
            });
        });
    });
}
