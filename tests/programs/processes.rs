//! Starting, replacing and ending the process, and changing its user, beside busy threads.

use std::os::unix::process::CommandExt;
use std::panic::catch_unwind;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fescue::thread;
use testkit::{Child, isolated, not_tested, on_workers};

use crate::signals::churn_while;
use crate::spinning::{beside_spinners, compute_until_preemption_is_near, on_threads, sleep_until};

fn report_signals() -> Command {
    let mut command = Command::new("grep");
    command.args(["-E", "^(SigBlk|SigPnd|ShdPnd)", "/proc/self/status"]);
    command
}

#[track_caller]
fn assert_none_blocked_or_pending(report: &str) {
    assert_eq!(report.matches(":\t0000000000000000\n").count(), 3, "{report}");
}

#[test]
fn a_child_starts_with_no_signal_blocked_or_pending() {
    beside_spinners(2, || {
        on_threads(4, |index| {
            for round in 0..10 {
                let mut command = report_signals();
                // With this, std forks where it would have used `posix_spawn`.
                if index % 2 == 0 {
                    unsafe { command.pre_exec(|| Ok(())) };
                }
                compute_until_preemption_is_near(round);
                let output = command.output().unwrap();
                assert_none_blocked_or_pending(str::from_utf8(&output.stdout).unwrap());
            }
        });
    });
}

#[test]
fn exec_hands_no_preemption_signal_to_the_new_program() {
    for round in 0..30 {
        let replace = || {
            let mut command = report_signals();
            compute_until_preemption_is_near(round);
            panic!("{}", command.exec());
        };
        Child::new(round).run(
            || beside_spinners(1, replace),
            |ending| {
                assert!(ending.status.success(), "{ending:?}");
                assert_none_blocked_or_pending(&ending.stdout);
            },
        );
    }
}

#[test]
fn exit_from_a_thread_runs_the_exit_handlers_and_gives_its_code() {
    extern "C" fn farewell() {
        (0..10).for_each(compute_until_preemption_is_near);
        println!("farewell from {}", thread::spawn(|| "another thread").join().unwrap());
    }
    let exit = || {
        unsafe { libc::atexit(farewell) };
        std::process::exit(7);
    };
    Child::new("only").run(
        || beside_spinners(2, exit),
        |ending| {
            assert_eq!(ending.status.code(), Some(7), "{ending:?}");
            assert!(ending.stdout.contains("farewell from another thread"), "{ending:?}");
        },
    );
}

fn assert_all_threads_have(field: &str, id: u32) {
    assert_all_threads_have_line(&format!("{field}:\t{id}\t{id}\t{id}\t{id}\n"));
}

/// It is in the status of every OS thread that is not on its way out.
fn assert_all_threads_have_line(expected: &str) {
    sleep_until(|| {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut statuses =
            tasks.flat_map(|task| std::fs::read_to_string(task.path().join("status")));
        statuses.all(|status| status.contains(expected))
    });
}

/// Without privileges the ids stay as they are, but glibc still has every thread make the call.
fn change_ids() {
    let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
    let may_change = unsafe { libc::setgid(group + 1) } == 0;
    for step in 1..=30 {
        let group = if may_change { group + step } else { group };
        compute_until_preemption_is_near(step as usize);
        assert_eq!(unsafe { libc::setgid(group) }, 0);
        assert_all_threads_have("Gid", group);
    }
    let user = if may_change { 65_534 } else { user };
    assert_eq!(unsafe { libc::setuid(user) }, 0);
    assert_all_threads_have("Uid", user);
    assert_eq!(unsafe { libc::setuid(user + 1) }, -1);
}

#[test]
fn setuid_and_setgid_reach_every_os_thread_from_either_kind_of_thread() {
    let callers: [(&str, fn()); 2] =
        [("green", change_ids), ("os", || std::thread::spawn(change_ids).join().unwrap())];
    for (kind, call) in callers {
        Child::new(kind).passes(|| {
            let is_done = AtomicBool::new(false);
            beside_spinners(2, || {
                thread::scope(|s| {
                    s.spawn(|| churn_while(|| !is_done.load(SeqCst)));
                    let outcome = catch_unwind(call);
                    is_done.store(true, SeqCst);
                    outcome.unwrap();
                });
            });
        });
    }
}

#[test]
fn setuid_is_made_once_on_each_os_thread() {
    isolated(|| {
        // From here a first `setuid(0)` changes the effective id, and a second would change the real one.
        if unsafe { libc::setresuid(1000, 1000, 0) } != 0 {
            return not_tested("it takes root");
        }
        on_workers(2, || {
            assert_eq!(unsafe { libc::setuid(0) }, 0);
            assert_all_threads_have_line("Uid:\t1000\t0\t0\t0\n");
        });
    });
}
