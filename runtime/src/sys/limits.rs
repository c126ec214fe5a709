//! Finds out which limit made the system refuse a mapping or an OS thread. The kernel gives one error
//! for most.

use std::fs;
use std::io;
use std::path::Path;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

/// Threads may have ended since the refusal, so a count this near to its limit has reached it.
const SLACK: u64 = 16;

/// More than any of our threads needs.
const ADDRESS_SPACE: u64 = 16 << 20;

fn soft(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|&soft| soft != RLIM_INFINITY)
}

/// The limit behind the `error` of a call that needed `length` more bytes, and how to raise it.
pub(crate) fn on_memory(error: &io::Error, length: usize) -> Option<&'static str> {
    // Another thread may have unmapped something since.
    let lacks = |resource: Resource, field: &str| {
        soft(resource).is_some_and(|limit| {
            status(field).is_none_or(|kib| kib * 1024 + length as u64 + ADDRESS_SPACE >= limit)
        })
    };
    let is_locking =
        status("VmLck:").is_some_and(|kib| kib > 0) && error.kind() != io::ErrorKind::OutOfMemory;
    if is_locking && lacks(Resource::RLIMIT_MEMLOCK, "VmLck:") {
        Some("the limit on locked memory (RLIMIT_MEMLOCK, `ulimit -l`) is reached; raise it")
    } else if lacks(Resource::RLIMIT_AS, "VmSize:") {
        Some("the limit on address space (RLIMIT_AS, `ulimit -v`) is reached; raise it")
    } else {
        lacks(Resource::RLIMIT_DATA, "VmData:")
            .then_some("the limit on data (RLIMIT_DATA, `ulimit -d`) is reached; raise it")
    }
}

/// The same for an OS thread that could not be started.
pub(super) fn on_threads() -> Option<String> {
    let is_near =
        |count: Option<u64>, limit: u64| count.is_some_and(|count| count + SLACK >= limit);
    let all_threads =
        || fs::read_to_string("/proc/loadavg").ok()?.split(['/', ' ']).nth(4)?.parse().ok();
    let mappings =
        || fs::read_to_string("/proc/self/maps").ok().map(|maps| maps.lines().count() as u64);
    let sysctl = |name: &str, count: Option<u64>| {
        let limit = number_in(Path::new("/proc/sys").join(name.replace('.', "/")))?;
        is_near(count, limit)
            .then(|| format!("{name} is {limit}; raise it with `sysctl -w {name}=N`"))
    };
    on_memory(&io::ErrorKind::WouldBlock.into(), 0)
        .map(String::from)
        .or_else(control_group_limit)
        .or_else(|| sysctl("vm.max_map_count", mappings()))
        .or_else(|| sysctl("kernel.threads-max", all_threads()))
        // The lowest 300 ids are not given out again.
        .or_else(|| sysctl("kernel.pid_max", all_threads().map(|count: u64| count + 300)))
        .or_else(|| {
            // The user's own threads cannot be counted cheaply, but are no more than all.
            let limit = soft(Resource::RLIMIT_NPROC)
                .filter(|&limit| all_threads().is_none_or(|count| is_near(Some(count), limit)))?;
            Some(format!(
                "the user may have {limit} threads (RLIMIT_NPROC, `ulimit -u`); raise that"
            ))
        })
}

/// Containers and systemd limit the threads of a control group, or of one above it.
fn control_group_limit() -> Option<String> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let root = Path::new("/sys/fs/cgroup").join(["", "pids"].into_iter().find(|&one| one == controllers)?);
        Path::new(path.trim_start_matches('/')).ancestors().find_map(|group| {
            let [limit, count] = ["pids.max", "pids.current"].map(|file| number_in(root.join(group).join(file)));
            (count? + SLACK >= limit?).then_some(limit?).map(|limit| {
                format!(
                    "the control group may have {limit} threads (pids.max); raise systemd's TasksMax \
                     or the container's --pids-limit"
                )
            })
        })
    })
}

fn number_in(file: impl AsRef<Path>) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

fn status(field: &str) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status
        .lines()
        .find_map(|line| line.strip_prefix(field))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}
