//! Waiting for a child parks.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::Mutex;

use testkit::{isolated, on_workers};

use crate::differential::*;

/// A child that exits with code 3 when its input is dropped.
#[allow(clippy::zombie_processes)]
fn start() -> (i32, ChildStdin) {
    let mut child =
        Command::new("sh").args(["-c", "read line; exit 3"]).stdin(Stdio::piped()).spawn().unwrap();
    (child.id() as i32, child.stdin.take().unwrap())
}

/// Whether it names the child, and its status.
fn waitpid(child: i32, awaited: i32, options: i32) -> Outcome<(bool, i32)> {
    let mut status = -1;
    raw(unsafe { libc::waitpid(awaited, &mut status, options) })
        .map(|id| (id as i32 == child, status))
}

fn waitid(child: i32, kind: u32, awaited: i32, options: i32) -> Outcome<(bool, i32)> {
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    raw(unsafe { libc::waitid(kind, awaited as u32, &mut info, libc::WEXITED | options) })?;
    Ok(unsafe { (info.si_pid() == child, info.si_status()) })
}

const EXITED: Outcome<(bool, i32)> = Ok((true, 3 << 8));

#[test]
fn std_waits_for_a_child_that_exits_and_for_one_that_is_killed() {
    both_give((Some(0), Some(libc::SIGKILL)), || {
        let (reader, writer) = std::io::pipe().unwrap();
        let cat = || {
            Command::new("cat")
                .stdin(reader.try_clone().unwrap())
                .stdout(Stdio::null())
                .spawn()
                .unwrap()
        };
        let victim = Mutex::new(cat());
        let id = victim.lock().unwrap().id() as i32;
        let killed = until(
            || victim.lock().unwrap().wait().unwrap(),
            || unsafe { libc::kill(id, libc::SIGKILL) },
        );
        (until(|| cat().wait().unwrap(), || drop(writer)).code(), killed.signal())
    });
}

#[test]
fn waitpid_and_wait4_report_a_child_once() {
    both_give((Ok((false, -1)), EXITED, Err(libc::ECHILD), (3 << 8, true)), || {
        let (child, input) = start();
        let early = waitpid(child, child, libc::WNOHANG);
        let (first, again) =
            (until(|| waitpid(child, child, 0), || drop(input)), waitpid(child, child, 0));
        let (child, input) = start();
        let with_usage = || unsafe {
            let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
            assert_eq!(libc::wait4(child, &mut status, 0, &mut usage), child);
            (status, usage.ru_maxrss > 0)
        };
        (early, first, again, until(with_usage, || drop(input)))
    });
}

#[test]
fn waitid_waits_by_id_and_by_pidfd_and_can_leave_the_child() {
    both_give([[Ok((true, 3)), Ok((true, 3)), Err(libc::ECHILD)]; 2], || {
        [libc::P_PID, libc::P_PIDFD].map(|kind| {
            let (child, input) = start();
            let pidfd = unsafe { libc::syscall(libc::SYS_pidfd_open, child, 0) } as i32;
            let wait = |options| {
                waitid(child, kind, if kind == libc::P_PID { child } else { pidfd }, options)
            };
            let results = [until(|| wait(libc::WNOWAIT), || drop(input)), wait(0), wait(0)];
            unsafe { libc::close(pidfd) };
            results
        })
    });
}

#[test]
fn of_two_threads_that_wait_for_one_child_one_gets_it() {
    both_give(vec![EXITED, Err(libc::ECHILD)], || {
        let (child, input) = start();
        let mut results = run_with_partner(2, |_| waitpid(child, child, 0), || drop(input)).0;
        results.sort();
        results
    });
}

#[test]
fn a_wait_for_a_child_that_nobody_need_reap_ends_with_it() {
    isolated(|| {
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
        both_give(Err(libc::ECHILD), || {
            let (child, input) = start();
            until(|| waitpid(child, child, 0), || drop(input))
        });
    });
}

#[test]
fn a_wait_for_any_child_or_for_a_stop_is_left_to_a_spare() {
    isolated(|| {
        on_workers(1, || {
            let (child, input) = start();
            let stop = || unsafe { libc::kill(child, libc::SIGSTOP) };
            assert_eq!(
                until(|| waitpid(child, child, libc::WUNTRACED), stop),
                Ok((true, libc::W_STOPCODE(libc::SIGSTOP)))
            );
            unsafe { libc::kill(child, libc::SIGCONT) };
            assert_eq!(until(|| waitpid(child, -1, 0), || drop(input)), EXITED);
            assert_eq!(raw(unsafe { libc::wait(&mut 0) }), Err(libc::ECHILD));
        });
    });
}

#[test]
#[allow(clippy::zombie_processes)]
fn the_stop_of_a_traced_child_is_reported() {
    both_give(Ok((true, libc::W_STOPCODE(libc::SIGUSR1))), || {
        let mut command = Command::new("sleep");
        let trace_me = || {
            raw(unsafe { libc::ptrace(libc::PTRACE_TRACEME, 0, 0, 0) })
                .map(drop)
                .map_err(std::io::Error::from_raw_os_error)
        };
        let child = unsafe { command.arg("1000").pre_exec(trace_me) }.spawn().unwrap().id() as i32;
        waitpid(child, child, 0).unwrap();
        assert_eq!(unsafe { libc::ptrace(libc::PTRACE_CONT, child, 0, 0) }, 0);
        let stopped =
            until(|| waitpid(child, child, 0), || unsafe { libc::kill(child, libc::SIGUSR1) });
        unsafe { libc::kill(child, libc::SIGKILL) };
        waitpid(child, child, 0).unwrap();
        stopped
    });
}

#[test]
fn waiting_for_children_leaves_the_program_descriptors() {
    const CHILDREN: usize = 80;
    isolated(|| {
        crate::sockets::limit_descriptors(64);
        on_lone_worker(|| {
            let (reader, writer) = std::io::pipe().unwrap();
            let cat = |_| {
                Mutex::new(Command::new("cat").stdin(reader.try_clone().unwrap()).spawn().unwrap())
            };
            let children: Vec<_> = (0..CHILDREN).map(cat).collect();
            let wait = |index: usize| children[index].lock().unwrap().wait().unwrap().success();
            let (ended, opened) = run_with_partner(CHILDREN, wait, || {
                while children.iter().any(|child| child.try_lock().is_ok()) {
                    std::thread::sleep(MOMENT);
                }
                std::thread::sleep(MOMENT);
                ([(); 40].map(|()| std::fs::File::open("/")).map(|file| file.is_ok()), drop(writer))
                    .0
            });
            assert_eq!((ended, opened), (vec![true; CHILDREN], [true; 40]));
        });
    });
}
