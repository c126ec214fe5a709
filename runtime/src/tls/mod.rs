//! Thread blocks: what makes glibc, and all code above it, take a green thread for a real one.
//!
//! A thread block is glibc's `struct pthread` together with the static thread-locals of every
//! module, which code finds through the thread pointer. Each green thread has one to itself.

mod block;
mod chunk_bits;
mod glibc;
mod ids;
mod lifetime;
mod modules;
mod release;
mod rseq;
pub(crate) mod std_id;
mod thread_list;

pub(crate) use block::{
    ThreadBlock, in_green_thread, is_own_in_executable, own_id, under_thread_pointer,
};
pub(crate) use glibc::{Glibc, glibc, prepare_in_child};
pub(crate) use ids::ThreadIds;
pub(crate) use lifetime::{begin_thread, end_thread, run_destructors};
pub(crate) use release::{ArenaTrimmer, release};
pub(crate) use rseq::{as_if_registered, unregister_rseq};
