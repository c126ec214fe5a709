//! Detects a global deadlock, in which every thread of the process waits for ever.
//!
//! That is so if every green thread waits for another thread, and every OS thread either does too or
//! is one of the runtime's own. Any other OS thread, or a signal handler, could still end a wait.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use crate::inspect::snapshots::{all_threads, is_stuck};
use crate::scheduler::runtime_thread_count;
use crate::signal::{current_action, dump_request};
use crate::sys::{self, signals};
use crate::task::Snapshot;
use crate::task::os_waiters::FOREIGN_WAITERS;

const TASKS: &str = "/proc/self/task";

pub(super) enum Finding {
    NoDeadlock,
    /// Everything looks stuck, but something ran during the check.
    Inconclusive,
    Deadlock(Vec<Snapshot>),
}

/// For a caller that has just found every listed thread stuck, `os_waiters` of them OS threads.
pub(super) fn check(os_waiters: usize) -> Finding {
    let all_accounted_for = |os_waiters: usize| {
        // The directory has a link for each thread, and the two that every directory has.
        let threads = fs::metadata(TASKS).map_or(u64::MAX, |tasks| tasks.nlink().wrapping_sub(2));
        threads <= (runtime_thread_count() + FOREIGN_WAITERS.load(SeqCst) + os_waiters) as u64
    };
    let is_plausible = all_accounted_for(os_waiters) && !has_signal_handler();
    let Some(before) = is_plausible.then(other_os_threads).flatten() else {
        return Finding::NoDeadlock;
    };
    let all: Vec<Snapshot> = all_threads().collect();
    let looks_stuck = !all.is_empty()
        && all.iter().all(is_stuck)
        && all_accounted_for(all.iter().filter(|snapshot| !snapshot.is_green).count());
    let nothing_ran = before.iter().all(|status| status.contains("(sleeping)"))
        && other_os_threads().is_some_and(|after| after == before);
    match (nothing_ran, looks_stuck) {
        (true, true) => Finding::Deadlock(all),
        (false, true) => Finding::Inconclusive,
        (_, false) => Finding::NoDeadlock,
    }
}

/// For each other OS thread, its id, its state, and how often it has left a processor.
fn other_os_threads() -> Option<Vec<String>> {
    let own = sys::thread_id().to_string();
    let is_relevant = |line: &&str| {
        ["Pid:", "State:", "voluntary_", "nonvoluntary_"].iter().any(|p| line.starts_with(p))
    };
    let mut all = Vec::new();
    for entry in fs::read_dir(TASKS).ok()? {
        let entry = entry.ok()?;
        if entry.file_name() != *own {
            let status = fs::read(entry.path().join("status")).unwrap_or_default();
            all.push(String::from_utf8_lossy(&status).lines().filter(is_relevant).collect());
        }
    }
    Some(all)
}

fn has_signal_handler() -> bool {
    let harmless = [libc::SIG_DFL, libc::SIG_IGN, dump_request::handler()];
    // std handles these two, which only a running thread can cause.
    (1..=signals::LAST)
        .filter(|signal| ![libc::SIGSEGV, libc::SIGBUS].contains(signal))
        .filter_map(current_action)
        .any(|action| !harmless.contains(&action.sa_sigaction))
}
