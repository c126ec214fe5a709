//! Backtraces of threads that are not running.
//!
//! A thread is suspended only while its stack is copied, and the copy is unwound afterwards.
//! Finding names is slow, so that is done once for each distinct list of return addresses.

use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::sync::Arc;

use super::thread_info::ThreadInfo;
use crate::scheduler::StackCopy;

pub(super) fn add_to(threads: &mut [ThreadInfo]) {
    let mut known: HashMap<Vec<usize>, Arc<str>> = HashMap::new();
    let mut copy = StackCopy::default();
    for ThreadInfo { thread, backtrace, .. } in threads.iter_mut().filter(|info| info.is_green) {
        copy.unwind_from(&thread.0, &mut |frames| {
            let addresses = frames.iter().map(|frame| frame.address).collect();
            let text = || tidy(&Backtrace::force_capture().to_string()).into();
            *backtrace = Some(Arc::clone(known.entry(addresses).or_insert_with(text)));
        });
    }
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
