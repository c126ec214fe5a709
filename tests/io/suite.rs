//! Blocking I/O on green threads, as a user sees it.

// Tests call libc for what std has no method for; what each call does is the test.
#![allow(clippy::undocumented_unsafe_blocks)]

mod cancellation;
mod children;
mod connections;
mod crates;
mod datagrams;
mod differential;
mod epoll;
mod examples;
mod files;
mod pipes;
mod plain_calls;
mod polling;
mod scale;
mod select;
mod sharing;
mod sockets;
mod streams;
mod wake_one;
