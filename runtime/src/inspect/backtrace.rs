//! Backtraces of threads that are not running.
//!
//! A thread is held only while its stack is copied, and the copy is unwound at leisure. Finding
//! names is slow, so that is done once for each distinct list of return addresses.

use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::ffi::{c_int, c_void};
use std::sync::Arc;

use super::thread_info::ThreadInfo;
use crate::scheduler::copy_stack;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        all: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
}

pub(super) fn add_to(threads: &mut [ThreadInfo]) {
    let mut known: HashMap<Vec<usize>, Arc<str>> = HashMap::new();
    let mut words: Vec<usize> = Vec::new();
    for thread in threads.iter_mut().filter(|thread| thread.is_green) {
        let Some(mut registers) = copy_stack(&thread.thread.0, &mut words) else {
            continue;
        };
        registers.relocate(&mut words);
        // SAFETY: they are relocated to the whole copy, which stays as it is.
        unsafe {
            registers.pose_as_thread(&mut || {
                let text = || -> Arc<str> { tidy(&Backtrace::force_capture().to_string()).into() };
                thread.backtrace =
                    Some(Arc::clone(known.entry(return_addresses()).or_insert_with(text)));
            });
        }
    }
}

fn return_addresses() -> Vec<usize> {
    extern "C" fn visit(frame: *mut c_void, all: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a valid frame, and the pointer that it is given below.
        unsafe { (*all.cast::<Vec<usize>>()).push(_Unwind_GetIP(frame)) };
        0
    }
    let mut all: Vec<usize> = Vec::new();
    // SAFETY: `visit` has the signature that the unwinder expects.
    unsafe { _Unwind_Backtrace(visit, (&raw mut all).cast()) };
    all
}

/// Leaves out our own frames at the top, and the numbers, which would count them.
fn tidy(trace: &str) -> String {
    let theirs = trace.split_once("posing_frame\n").map_or(trace, |(_, rest)| rest);
    let tidy_line = |line: &str| match line.trim_start().split_once(": ") {
        Some((number, name)) if number.parse::<usize>().is_ok() => format!("{name}\n"),
        _ => format!("    {}\n", line.trim_start()),
    };
    theirs.lines().map(tidy_line).collect()
}
