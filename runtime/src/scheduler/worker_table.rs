//! Collections by worker index that grow with the number of spares. Only `reserve` allocates, and
//! nothing in them ever moves, so they are read without a lock.

#![forbid(unsafe_code)]

use std::sync::OnceLock;

use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, SeqCst};

/// The length of the first segment. Each is twice as long as the last.
const FIRST: usize = 16;
/// Enough for more threads than Linux has ids.
const SEGMENTS: usize = 20;

#[derive(Default)]
pub(crate) struct WorkerTable<T>([OnceLock<Box<[T]>>; SEGMENTS]);

impl<T: Default> WorkerTable<T> {
    #[inline]
    fn locate(index: usize) -> (usize, usize) {
        let segment = (index / FIRST + 1).ilog2() as usize;
        (segment, index + FIRST - (FIRST << segment))
    }

    /// Makes the entries up to `index`.
    pub(crate) fn reserve(&self, index: usize) {
        for (number, segment) in self.0[..=Self::locate(index).0].iter().enumerate() {
            segment.get_or_init(|| (0..FIRST << number).map(|_| T::default()).collect());
        }
    }

    /// Every entry that has been made.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map_while(OnceLock::get).flatten()
    }

    /// # Panics
    /// If the entry has not been reserved.
    #[inline]
    pub(crate) fn at(&self, index: usize) -> &T {
        let (segment, offset) = Self::locate(index);
        &self.0[segment].get().expect("the index was reserved")[offset]
    }
}

const WORD: usize = u64::BITS as usize;

/// Finds the few workers in it without a look at each of thousands that are not.
#[derive(Default)]
pub(crate) struct WorkerSet(WorkerTable<AtomicU64>);

impl WorkerSet {
    pub(crate) fn reserve(&self, index: usize) {
        self.0.reserve(index / WORD);
    }

    pub(crate) fn insert(&self, index: usize) {
        self.0.at(index / WORD).fetch_or(1 << (index % WORD), SeqCst);
    }

    pub(crate) fn remove(&self, index: usize) {
        self.0.at(index / WORD).fetch_and(!(1 << (index % WORD)), SeqCst);
    }

    /// The members in rising order. Those below `extent` are among them.
    #[inline]
    pub(crate) fn iter(&self, extent: usize) -> impl Iterator<Item = usize> + Clone {
        (0..extent.div_ceil(WORD)).flat_map(|word| {
            let mut bits = self.0.at(word).load(Acquire);
            std::iter::from_fn(move || {
                let lowest = (bits != 0).then(|| word * WORD + bits.trailing_zeros() as usize);
                bits &= bits.wrapping_sub(1);
                lowest
            })
        })
    }
}
