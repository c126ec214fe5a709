//! Deadlock reports, dumps, counters and traces.

// Tests call libc to look under the hood; what each call does is the test.
#![allow(clippy::undocumented_unsafe_blocks)]

mod backtraces;
mod deadlocks;
mod dumps;
mod gdb;
mod scans;
mod traces;
