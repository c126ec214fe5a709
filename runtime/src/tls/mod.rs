//! Thread blocks: what makes glibc, and all code above it, take a green thread for a real one.
//!
//! On x86-64 the thread pointer is the start of glibc's `struct pthread`, and the static
//! thread-locals of every module lie below it. Each green thread has such a block to itself.

mod block;
mod fork;
mod glibc;
mod lifetime;
mod modules;
mod thread_list;

pub(crate) use block::ThreadBlock;
pub(crate) use fork::forget_worker;
pub(crate) use glibc::{Glibc, glibc};
pub(crate) use lifetime::{begin_thread, end_thread};
