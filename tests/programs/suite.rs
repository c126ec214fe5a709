//! What real programs do: blocking calls, signals, C libraries, child processes, other machines.

// Tests call libc to look under the hood; what each call does is the test.
#![allow(clippy::undocumented_unsafe_blocks)]

mod adoption;
mod backends;
mod blocking;
mod c_locks;
mod c_thread_locals;
mod crates;
mod descriptors;
mod forks;
mod hand_off;
mod identity;
mod interposers;
mod log;
mod machines;
mod masks;
mod neighbours;
mod processes;
mod scratch;
mod shutdown;
mod signal_stack;
mod signals;
mod spans;
mod spares;
mod spinning;
