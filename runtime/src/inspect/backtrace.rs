//! Backtraces of threads that are not running.
//!
//! A thread is suspended only while its stack is copied, and the copy is unwound afterwards.
//! Finding names is slow, so that is done once for each distinct list of return addresses.

use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::sync::Arc;

use super::foreign_wait::ForeignWait;
use super::thread_info::{ThreadInfo, WaitInfo};
use crate::scheduler::{StackCopy, snapshot_of};

/// Each takes some ten microseconds, so a dump of more leaves their lines out.
const MOST_FOREIGN_WAITS: usize = 20_000;

/// Gives each green thread that has one to `use_it`, with what `digest` has made of its backtrace.
fn for_each<'a, T>(
    threads: impl Iterator<Item = &'a mut ThreadInfo>,
    digest: fn(String) -> T,
    use_it: fn(&mut ThreadInfo, &T),
) {
    let mut known: HashMap<Vec<usize>, T> = HashMap::new();
    let mut copy = StackCopy::default();
    for info in threads.filter(|info| info.is_green) {
        let mut found: Option<(Vec<usize>, Option<Backtrace>)> = None;
        copy.unwind_from(&info.thread.0, &mut |frames| {
            let addresses = frames.iter().map(|frame| frame.address).collect();
            let trace = (!known.contains_key(&addresses)).then(Backtrace::force_capture);
            found = Some((addresses, trace));
        });
        // Only now, since the walk may have to keep its worker.
        if let Some((addresses, trace)) = found {
            let text = || digest(tidy(&trace.expect("it is not known").to_string()));
            use_it(info, known.entry(addresses).or_insert_with(text));
        }
    }
}

pub(super) fn add_to(threads: &mut [ThreadInfo]) {
    for_each(threads.iter_mut(), Arc::<str>::from, |info, text| {
        info.backtrace = Some(Arc::clone(text))
    });
}

pub(super) fn explain_foreign_waits(threads: &mut [ThreadInfo]) {
    let waiters = threads.iter_mut().filter(|info| info.wait().is_some_and(WaitInfo::is_foreign));
    let explain = |info: &mut ThreadInfo, found: &Option<ForeignWait>| {
        // The thread may have gone on to another wait before its stack was copied.
        let now = snapshot_of(info.thread.0.clone()).and_then(|now| now.wait);
        let is_same =
            |wait: &&mut WaitInfo| now.is_some_and(|now| now.serial == wait.reason.serial);
        info.wait.iter_mut().filter(is_same).for_each(|wait| wait.foreign = found.clone())
    };
    for_each(waiters.take(MOST_FOREIGN_WAITS), |text| ForeignWait::find(&text), explain);
}

/// Leaves out our own frames at the top, and the numbers, which would count them.
fn tidy(trace: &str) -> String {
    let theirs = trace.split_once("synthetic_frame\n").map_or(trace, |(_, rest)| rest);
    let tidy_line = |line: &str| match line.trim_start().split_once(": ") {
        Some((number, name)) if number.parse::<usize>().is_ok() => format!("{name}\n"),
        _ => format!("    {}\n", line.trim_start()),
    };
    theirs.lines().map(tidy_line).collect()
}
