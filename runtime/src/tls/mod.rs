//! Thread blocks: what makes glibc, and all code above it, take a green thread for a real one.
//!
//! A thread block is glibc's `struct pthread` together with the static thread-locals of every
//! module, which code finds through the thread pointer. Each green thread has one to itself.

mod block;
mod glibc;
mod lifetime;
mod modules;
mod rseq;
mod thread_list;

pub(crate) use block::ThreadBlock;
pub(crate) use glibc::{Glibc, glibc};
pub(crate) use lifetime::{begin_thread, end_thread};
pub(crate) use rseq::unregister_rseq;
