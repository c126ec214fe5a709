//! A list of all threads, and how it is printed.

use std::collections::HashMap;
use std::fmt;
use std::io;

use super::foreign_wait::ForeignWait;
use super::snapshots;
use super::thread_info::{Named, ThreadInfo, WaitInfo, describe};
use crate::task::wait_reason::Site;
use crate::task::{Priority, Snapshot, ThreadState};

/// How many threads of a group are named.
const EXAMPLES: usize = 3;

/// How many groups, or threads of a cycle, are printed.
pub(super) const MOST_ENTRIES: usize = 200;

/// Every green thread of the process, and every OS thread that waits in fescue.
///
/// It prints threads as one group if they were spawned at the same line and wait at the same line,
/// so that a hundred thousand fit on a screen. Beyond 200 groups it says how many threads it leaves out.
#[derive(Clone, Debug)]
pub struct Dump {
    threads: Vec<ThreadInfo>,
}

impl Dump {
    /// The threads, in no particular order.
    #[must_use]
    pub fn threads(&self) -> &[ThreadInfo] {
        &self.threads
    }
}

/// Lists the threads. They are not stopped, so each is seen at a slightly different moment.
#[must_use]
pub fn dump() -> Dump {
    #[cfg(green)]
    crate::tls::std_id::prepare();
    Dump { threads: describe(&snapshots::all_threads().collect::<Vec<Snapshot>>()) }
}

/// Like [`dump`], with a backtrace of each green thread that has begun and is not running.
#[must_use]
pub fn dump_with_backtraces() -> Dump {
    #[cfg_attr(not(green), allow(unused_mut))]
    let mut dump = dump();
    #[cfg(green)]
    super::backtrace::add_to(&mut dump.threads);
    dump
}

/// From now on, prints [`dump_with_backtraces`] on stderr whenever the process gets `signal`, such
/// as `SIGQUIT`. An OS thread does that, so it works however stuck the green threads are.
///
/// # Errors
/// If the signal cannot be caught, no OS thread can be started, or the target has no green threads.
pub fn dump_on_signal(signal: i32) -> io::Result<()> {
    #[cfg(green)]
    return super::dump_signal::bind(signal);
    #[cfg(not(green))]
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        format!("this target has no green threads to dump on signal {signal}; use a debugger"),
    ))
}

/// What the threads of one group have in common.
type GroupKey<'a> = (
    Option<Site>,
    ThreadState,
    Priority,
    Option<(&'a str, Option<Site>, Option<&'a ForeignWait>)>,
    Option<&'a str>,
);

fn group_key(thread: &ThreadInfo) -> GroupKey<'_> {
    let wait = thread.wait().map(|wait| (wait.kind(), wait.location(), wait.foreign.as_ref()));
    (thread.spawned_at(), thread.state(), thread.priority(), wait, thread.backtrace())
}

/// Writes `threads` in groups, the smallest first: the odd one out is usually what is looked for.
pub(super) fn write_groups(f: &mut fmt::Formatter<'_>, threads: &[ThreadInfo]) -> fmt::Result {
    let mut by_key: HashMap<_, Vec<_>> = HashMap::new();
    for thread in threads {
        by_key.entry(group_key(thread)).or_default().push(thread);
    }
    let mut groups: Vec<Vec<&ThreadInfo>> = by_key.into_values().collect();
    groups.iter_mut().for_each(|group| group.sort_by_key(|t| t.thread.0.id().number()));
    groups.sort_by_key(|group| (group.len(), group[0].thread.0.id().number()));
    let left_out = groups.split_off(groups.len().min(MOST_ENTRIES));
    for group in groups {
        if let [only] = group[..] {
            write!(f, "\n  {only}")?;
        } else {
            write_group(f, &group)?;
        }
        for line in group[0].backtrace().unwrap_or_default().lines() {
            write!(f, "\n      {line}")?;
        }
    }
    write_left_out(f, left_out.iter().map(Vec::len).sum())
}

pub(super) fn write_left_out(f: &mut fmt::Formatter<'_>, threads: usize) -> fmt::Result {
    if threads == 0 {
        Ok(())
    } else {
        write!(f, "\n  and {threads} more threads, which `threads()` has")
    }
}

fn write_group(f: &mut fmt::Formatter<'_>, group: &[&ThreadInfo]) -> fmt::Result {
    let named = |thread: &&ThreadInfo| match thread.std_id() {
        Some(id) => format!("{} as ThreadId({id})", Named(&thread.thread)),
        None => Named(&thread.thread).to_string(),
    };
    let examples = group.iter().take(EXAMPLES).map(named).collect::<Vec<String>>().join(", ");
    let more = if group.len() > EXAMPLES { ", ..." } else { "" };
    write!(f, "\n  {} threads ({examples}{more})", group.len())?;
    group[0].write_origin(f)?;
    let address = |thread: &ThreadInfo| thread.wait().map(WaitInfo::address);
    write!(f, "\n    each ")?;
    group[0].write_activity(f, group.iter().all(|thread| address(thread) == address(group[0])))
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |state: ThreadState| self.threads.iter().filter(|t| t.state() == state).count();
        let [running, ready, parked] =
            [ThreadState::Running, ThreadState::Ready, ThreadState::Parked].map(count);
        write!(
            f,
            "{} threads: {running} running, {ready} ready, {parked} parked",
            self.threads.len()
        )?;
        write_groups(f, &self.threads)
    }
}
