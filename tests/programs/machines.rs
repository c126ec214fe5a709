//! Machines with fewer cores to give, or with no `/proc`.

use std::ffi::{CStr, CString};
use std::os::unix::process::CommandExt;
use std::process::Command;

use fescue::{Runtime, thread};
use fescue_runtime::internal::worker_count;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity, unshare};
use nix::unistd::Pid;
use testkit::{Child, green_only, isolated, not_tested, on_runtime, runtime};

use crate::c_locks::meet_in_c;
use crate::scratch::{Scratch, c_path};
use crate::spinning::take_turns;

/// Has `command` see each folder in place of another, in a mount namespace of its own.
fn with_mounts(command: &mut Command, mounts: [(CString, CString); 2]) -> &mut Command {
    let enter = move || {
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)
            .or_else(|_| unshare(CloneFlags::CLONE_NEWNS))?;
        let attach = |folder: Option<&CStr>, place: &CStr, flags| {
            mount(folder, place, None::<&str>, flags, None::<&str>)
        };
        // Or the mounts below would show on the whole machine.
        attach(None, c"/", MsFlags::MS_REC | MsFlags::MS_PRIVATE)?;
        Ok(mounts
            .iter()
            .try_for_each(|(folder, place)| attach(Some(folder), place, MsFlags::MS_BIND))?)
    };
    unsafe { command.pre_exec(enter) }
}

/// Runs `test` where `/proc` and `/sys/fs/cgroup` hold only `files`. Where this user cannot have a
/// namespace, it says so and runs `fallback` instead.
fn on_a_machine_with(files: &[(&str, &str)], test: fn(), fallback: fn()) {
    let mut scratch = None;
    let prepare = |command: &mut Command| {
        let scratch = scratch.insert(Scratch::new());
        for folder in ["proc/self", "cgroup"] {
            std::fs::create_dir_all(scratch.path(folder)).unwrap();
        }
        files.iter().for_each(|(name, text)| std::fs::write(scratch.path(name), text).unwrap());
        let mounts = [("proc", "/proc"), ("cgroup", "/sys/fs/cgroup")];
        let mounts = mounts.map(|(folder, place)| (c_path(scratch.path(folder)), c_path(place)));
        if with_mounts(&mut Command::new("true"), mounts.clone()).status().is_ok() {
            with_mounts(command, mounts);
        } else {
            not_tested("this user cannot have a mount namespace");
        }
    };
    Child::new("only")
        .with(prepare)
        .passes(|| if std::fs::exists("/proc/self/status").unwrap() { fallback() } else { test() });
}

fn keep_to_one_core() {
    let mut cores = CpuSet::new();
    cores.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cores).unwrap();
}

fn cores_in_affinity_mask() -> usize {
    let cores = sched_getaffinity(Pid::from_raw(0)).unwrap();
    (0..CpuSet::count()).filter(|&core| cores.is_set(core).unwrap()).count()
}

fn assert_one_worker() {
    assert_eq!(on_runtime(Runtime::builder(), worker_count), 1);
}

#[test]
fn the_number_of_workers_follows_the_affinity_mask() {
    if std::thread::available_parallelism().unwrap().get() == 1 {
        return not_tested("there is only one core to begin with");
    }
    isolated(|| {
        keep_to_one_core();
        assert_one_worker();
    });
}

#[test]
fn the_number_of_workers_follows_the_cgroups_quota() {
    if cores_in_affinity_mask() == 1 {
        return not_tested("there is only one core to begin with");
    }
    let files = [
        ("proc/self/cgroup", "0::/\n"),
        ("cgroup/cgroup.controllers", "cpu\n"),
        ("cgroup/cpu.max", "100000 100000\n"),
    ];
    on_a_machine_with(&files, assert_one_worker, || ());
}

#[test]
fn preemption_and_spares_work_without_proc() {
    fn test() {
        assert!(std::fs::read("/proc/self/stat").is_err());
        assert_eq!(thread::spawn(thread::is_green).join().unwrap(), green_only());
        on_runtime(runtime(1).max_spares(0), take_turns);
        on_runtime(runtime(1).preemption(false), || meet_in_c(10));
        on_runtime(runtime(1).max_spares(0), || meet_in_c(10));
    }
    on_a_machine_with(&[], test, || {
        let no_files = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &no_files) }, 0);
        test();
    });
}
