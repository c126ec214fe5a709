//! Starting, replacing, forking and ending the process, and changing its user, beside busy threads.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fescue::thread::{self, Builder};
use testkit::{Child, green_only, isolated, on_runtime, on_workers, runtime};

use crate::signals::churn_while;
use crate::spinning::{
    beside_spinners, compute_until_preemption_is_near, on_threads, sleep_until, take_turns,
};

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

/// The field of `/proc`, such as `Uid`, is `id` in every OS thread that is not on its way out.
fn assert_all_threads_have(field: &str, id: u32) {
    let expected = format!("{field}:\t{id}\t{id}\t{id}\t{id}\n");
    sleep_until(|| {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut statuses =
            tasks.flat_map(|task| std::fs::read_to_string(task.path().join("status")));
        statuses.all(|status| status.contains(&expected))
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

/// Forks. The child gets `None` and a watchdog, and the parent gets how the child ended.
fn fork() -> Option<ExitStatus> {
    let child = unsafe { libc::fork() };
    if child == 0 {
        unsafe { libc::alarm(100) };
        return None;
    }
    Some(wait_for(child))
}

fn wait_for(child: libc::pid_t) -> ExitStatus {
    let mut status = 0;
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    ExitStatus::from_raw(status)
}

fn in_a_fork(body: impl FnOnce()) -> ExitStatus {
    fork().unwrap_or_else(|| unsafe {
        libc::_exit(catch_unwind(AssertUnwindSafe(body)).is_err().into())
    })
}

/// Their stacks overfill glibc's cache, so that it unmaps those of the threads that stayed behind.
fn use_os_threads() {
    for stack_size in [64 << 20, 256 << 10, 2 << 20] {
        let start =
            |number| std::thread::Builder::new().stack_size(stack_size).spawn(move || number);
        let started = Vec::from_iter((0..10).map(|number| start(number).unwrap()));
        assert_eq!(started.into_iter().map(|one| one.join().unwrap()).sum::<u32>(), 45);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(unsafe { libc::setgid(libc::getgid()) }, 0);
}

#[test]
fn a_forked_child_can_start_os_threads_of_its_own() {
    // std takes a lock as a thread starts or ends, which a fork at that moment would leave held.
    let fork_when_quiet = || {
        sleep_until(no_os_thread_starts_or_ends);
        assert_eq!(in_a_fork(use_os_threads), ExitStatus::default());
    };
    isolated(|| {
        on_workers(1, || on_threads(100, |_| thread::yield_now()));
        fork_when_quiet();
        on_runtime(runtime(1).max_spares(0), fork_when_quiet);
    });
}

/// Whether every other OS thread is asleep.
fn no_os_thread_starts_or_ends() -> bool {
    let own = unsafe { libc::gettid() }.to_string();
    std::fs::read_dir("/proc/self/task").unwrap().flatten().all(|task| {
        let status = std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
        task.file_name() == *own
            || status.contains("State:\tS")
            || status.contains("fescue-monitor")
    })
}

#[test]
fn using_the_parents_runtime_in_a_forked_child_is_an_error() {
    let refuses_spawn = || {
        let error = Builder::new().spawn(|| ()).unwrap_err();
        assert!(error.to_string().contains("this is a forked child"), "{error}");
    };
    isolated(|| {
        let mut parked = Some(thread::spawn(thread::park));
        let mut own = Some(runtime(1).build().unwrap());
        own.as_ref().unwrap().spawn(thread::park);
        assert!(in_a_fork(refuses_spawn).success());
        assert!(beside_spinners(1, || in_a_fork(refuses_spawn)).success());
        assert!(in_a_fork(|| drop(own.take())).success());
        if green_only() {
            let join = AssertUnwindSafe(|| parked.take().unwrap().join());
            let refuses_join = || {
                let message = catch_unwind(join).unwrap_err().downcast::<String>().unwrap();
                assert!(message.contains("this is a forked child"), "{message}");
            };
            assert!(in_a_fork(refuses_join).success());
        }
        std::mem::forget(own);
    });
}

#[test]
fn a_forked_childs_alarm_is_its_own() {
    isolated(|| {
        let status = beside_spinners(1, || in_a_fork(|| _ = unsafe { libc::raise(libc::SIGALRM) }));
        assert_eq!(status.signal(), Some(libc::SIGALRM));
    });
}

#[test]
fn a_forked_child_ends_with_its_only_thread() {
    isolated(|| {
        let status = on_runtime(runtime(1).max_spares(0), || {
            sleep_until(no_os_thread_starts_or_ends);
            thread::spawn(fork).join().unwrap()
        });
        assert_eq!(status.unwrap().code(), Some(0));
    });
}

#[test]
fn a_child_that_skips_the_fork_handlers_runs_none_of_the_parents_threads() {
    unsafe extern "C" {
        fn _Fork() -> libc::pid_t;
    }
    let parent = std::process::id();
    on_runtime(runtime(1).preemption(false), || unsafe {
        thread::spawn(move || (std::process::id() != parent).then(|| libc::_exit(1)));
        let child = _Fork();
        if child == 0 {
            libc::usleep(1_000);
            libc::_exit(0);
        }
        assert_eq!(wait_for(child), ExitStatus::default());
    });
}

#[test]
fn a_thread_can_still_leave_its_worker_after_vfork_and_exec() {
    extern "C" fn replace(_: *mut libc::c_void) -> libc::c_int {
        unsafe { libc::execvp(c"true".as_ptr(), [c"true".as_ptr(), std::ptr::null()].as_ptr()) }
    }
    on_runtime(runtime(1).max_spares(0), || {
        let mut stack = vec![0u128; 8_000];
        let (top, flags) =
            (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
        let child = unsafe { libc::clone(replace, top.cast(), flags, std::ptr::null_mut()) };
        assert_eq!(wait_for(child), ExitStatus::default());
        take_turns();
    });
}
