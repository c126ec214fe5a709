//! Waiting for a child parks.

use std::ffi::CString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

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

#[test]
fn a_crowd_starts_children_and_waits_for_them_on_a_few_os_threads() {
    const CHILDREN: usize = 2000;
    if !testkit::green_only() {
        return;
    }
    isolated(|| {
        crate::sockets::reserve_descriptors(8000);
        let most = 24 + 4 * std::thread::available_parallelism().unwrap().get() as u64;
        on_workers(2, || {
            let ((reader, writer), started) = (std::io::pipe().unwrap(), AtomicUsize::new(0));
            let input = || reader.try_clone().unwrap();
            let run = |_| {
                let mut child = Command::new("cat").stdin(input()).spawn().unwrap();
                started.fetch_add(1, SeqCst);
                child.wait().unwrap().success()
            };
            let (ended, peak) = run_with_partner(CHILDREN, run, || {
                let mut peak = 0;
                while started.load(SeqCst) < CHILDREN {
                    std::thread::sleep(MOMENT);
                    peak = peak.max(testkit::os_threads());
                }
                (peak, drop(writer)).0
            });
            assert!(ended == [true; CHILDREN] && peak < most, "{peak} OS threads");
        });
    });
}

/// Each start ends only when all have begun.
#[test]
fn starts_of_processes_that_wait_for_each_other_all_end() {
    isolated(|| {
        let count = 2 + 4 * std::thread::available_parallelism().unwrap().get();
        let folder = format!("{}/starts-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        std::fs::create_dir_all(&folder).unwrap();
        let pipes: Vec<_> =
            (0..count).map(|index| CString::new(format!("{folder}/{index}")).unwrap()).collect();
        pipes.iter().for_each(|pipe| assert_eq!(unsafe { libc::mkfifo(pipe.as_ptr(), 0o600) }, 0));
        // Each child opens its own pipe for reading, and the last one all of them for writing.
        let start = |index: usize| unsafe {
            let (mut actions, mut child) = (std::mem::zeroed(), 0);
            libc::posix_spawn_file_actions_init(&mut actions);
            let (opened, flags) = if index < count {
                (&pipes[index..=index], libc::O_RDONLY)
            } else {
                (&pipes[..], libc::O_WRONLY)
            };
            for pipe in opened {
                libc::posix_spawn_file_actions_addopen(&mut actions, 0, pipe.as_ptr(), flags, 0);
            }
            let arguments = [c"true".as_ptr().cast_mut(), std::ptr::null_mut()];
            assert_eq!(
                libc::posix_spawnp(
                    &mut child,
                    arguments[0],
                    &actions,
                    std::ptr::null(),
                    arguments.as_ptr(),
                    arguments[1..].as_ptr()
                ),
                0
            );
            libc::posix_spawn_file_actions_destroy(&mut actions);
            assert_eq!(waitpid(child, child, 0), Ok((true, 0)));
        };
        on_workers(1, || run_with_partner(count, start, || start(count)));
        std::fs::remove_dir_all(folder).unwrap();
    });
}
