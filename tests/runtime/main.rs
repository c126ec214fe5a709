//! The runtime, as a user sees it.

// Tests call libc and run assembly to look under the hood; what each call does is the test.
#![allow(clippy::undocumented_unsafe_blocks)]

mod arch;
mod cancellation;
mod fairness;
mod futures;
mod hooks;
mod limits;
mod memory;
mod parking;
mod preemption;
mod priorities;
mod scale;
mod startup;
mod std_locks;
mod thread_state;
mod threads;
mod timers;
