//! The run queues, where ready threads wait for a worker.
//!
//! A thread is only ever in a queue of its own scheduler, and a scheduler keeps all its queues for
//! as long as it lasts.

mod global;
mod local;
mod locked;
mod ring;

pub(super) use global::GlobalQueue;
pub(super) use local::{LocalQueue, Stealer};
pub(super) use locked::LockedQueue;
