//! The protocols under the public types: who may go, who parks and who wakes whom.
//!
//! Nothing here names the runtime or the rest of the crate, only `crate::shim` and `crate::tuning`.
//! That is what lets loom check these very files.

pub(crate) mod channel;
pub(crate) mod condvar;
pub(crate) mod deadline;
pub(crate) mod lock;
pub(crate) mod mutex;
pub(crate) mod rwlock;
pub(crate) mod select;
pub(crate) mod semaphore;
mod spin;
mod wait_context;
