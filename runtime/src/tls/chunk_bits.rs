//! A word of the bits that say which chunks of thread ids are taken.
//!
//! A chunk passes from block to block as a lock does. Otherwise a thread could still find its own id in
//! a recursive mutex, which an earlier thread with that id has unlocked.

#![forbid(unsafe_code)]

use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Release};

#[derive(Default)]
#[repr(transparent)]
pub(super) struct ChunkBits(AtomicU64);

impl ChunkBits {
    pub(super) fn try_take(&self, bit: u64) -> bool {
        self.0.fetch_or(bit, Acquire) & bit == 0
    }

    pub(super) fn give_back(&self, bit: u64) {
        self.0.fetch_and(!bit, Release);
    }
}
