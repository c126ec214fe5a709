//! Building blocks that know nothing of threads: none of them parks or allocates.

pub(crate) mod atomic;
pub(crate) mod deferred;
pub(crate) mod event_state;
pub(crate) mod list;
pub(crate) mod spin;
mod spin_lock;

pub(crate) use spin_lock::{PreemptionOff, SpinLock};
