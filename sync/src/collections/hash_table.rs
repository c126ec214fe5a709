//! A hash table with a lock for each bucket, which grows while it is in use.
//!
//! Buckets never move. To double, the table adds a segment as large as all before it, and splits
//! the old buckets into it one at a time. Each bucket records how many low bits of a hash choose
//! it, and holds exactly the keys whose hashes end in its index. A thread that arrives having used
//! too few bits sees that, and tries again with one more.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::OnceLock;

use fescue_runtime::explore::atomic::{AtomicU32, AtomicUsize, Ordering};
use lock_api::{Mutex, MutexGuard, RawMutex};

use super::{DefaultLock, RandomKeys, cache_padded::CachePadded, opaque_debug};

/// A new table has 16 buckets: enough that a few threads seldom meet.
const FIRST_BITS: u32 = 4;
/// Room for more buckets than a 48-bit address space could hold.
const SEGMENTS: usize = 40;
/// The mean number of entries in a bucket above which the table doubles.
const MAX_LOAD: usize = 2;

/// A map in which threads wait for each other only when their keys share a bucket.
///
/// The insertion that overfills the table doubles it, while other threads carry on. It never
/// shrinks.
pub struct HashTable<K, V, R = DefaultLock, S = RandomKeys> {
    segments: [OnceLock<Segment<K, V, R>>; SEGMENTS],
    /// Every bucket is chosen by at least this many bits.
    bits: AtomicU32,
    growing: Mutex<R, ()>,
    len: CachePadded<AtomicUsize>,
    hasher: S,
}

type Segment<K, V, R> = Box<[Mutex<R, Bucket<K, V>>]>;
type BucketGuard<'a, K, V, R> = MutexGuard<'a, R, Bucket<K, V>>;

struct Bucket<K, V> {
    bits: u32,
    entries: Vec<Entry<K, V>>,
}

struct Entry<K, V> {
    // Kept so that growing runs none of the user's code, which might panic half-way.
    hash: usize,
    key: K,
    value: V,
}

impl<K, V> HashTable<K, V> {
    /// An empty table.
    pub fn new() -> Self {
        Self::with_lock()
    }
}

impl<K, V, R: RawMutex> HashTable<K, V, R> {
    /// An empty table whose locks are of type `R`.
    pub fn with_lock() -> Self {
        Self::default()
    }
}

impl<K, V, R: RawMutex, S> HashTable<K, V, R, S> {
    /// An empty table whose locks are of type `R`, and which hashes keys with `hasher`.
    pub fn with_hasher(hasher: S) -> Self {
        let table = Self {
            segments: [const { OnceLock::new() }; SEGMENTS],
            bits: AtomicU32::new(FIRST_BITS),
            growing: Mutex::new(()),
            len: CachePadded(AtomicUsize::new(0)),
            hasher,
        };
        table.add_segment(0, 1 << FIRST_BITS, FIRST_BITS);
        table
    }

    /// The number of keys.
    #[track_caller]
    pub fn len(&self) -> usize {
        self.len.0.load(Ordering::Relaxed)
    }

    /// Whether there are no keys.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of buckets, and so of locks.
    #[track_caller]
    pub fn buckets(&self) -> usize {
        1 << self.bits.load(Ordering::Acquire)
    }

    /// Shows `visit` the entries, locking one bucket at a time. An entry that is in the table
    /// throughout is shown exactly once. The table puts off growing meanwhile.
    #[track_caller]
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        let _no_growth = self.growing.lock();
        for index in 0..self.buckets() {
            for entry in &self.bucket(index).entries {
                visit(&entry.key, &entry.value);
            }
        }
    }

    fn add_segment(&self, segment: usize, buckets: usize, bits: u32) {
        let empty = |_| Mutex::new(Bucket { bits, entries: Vec::new() });
        self.segments[segment].get_or_init(|| (0..buckets).map(empty).collect());
    }

    #[track_caller]
    fn bucket(&self, index: usize) -> BucketGuard<'_, K, V, R> {
        let buckets =
            self.segments[segment_of(index)].get().expect("a segment is added before it is used");
        buckets[index & (buckets.len() - 1)].lock()
    }

    #[track_caller]
    fn bucket_for(&self, hash: usize) -> BucketGuard<'_, K, V, R> {
        let mut bits = self.bits.load(Ordering::Acquire);
        loop {
            let bucket = self.bucket(hash & ((1 << bits) - 1));
            if bucket.bits == bits {
                return bucket;
            }
            bits += 1;
        }
    }

    /// Adds an entry whose key is not in `bucket`, then unlocks it and grows if need be.
    #[track_caller]
    fn add(&self, mut bucket: BucketGuard<'_, K, V, R>, entry: Entry<K, V>) {
        bucket.entries.push(entry);
        let len = self.len.0.fetch_add(1, Ordering::Relaxed) + 1;
        drop(bucket);
        if len > MAX_LOAD * self.buckets() {
            self.grow();
        }
    }

    #[cold]
    #[track_caller]
    fn grow(&self) {
        let Some(_growing) = self.growing.try_lock() else { return };
        while self.len() > MAX_LOAD * self.buckets() {
            let old = self.buckets();
            let bits = old.ilog2() + 1;
            self.add_segment(segment_of(old), old, bits);
            for index in 0..old {
                let mut low = self.bucket(index);
                let moves = |entry: &mut Entry<K, V>| entry.hash & old != 0;
                self.bucket(index + old).entries.extend(low.entries.extract_if(.., moves));
                low.bits = bits;
            }
            self.bits.store(bits, Ordering::Release);
        }
    }
}

impl<K: Hash + Eq, V, R: RawMutex, S: BuildHasher> HashTable<K, V, R, S> {
    /// Maps `key` to `value`, and returns the value that it replaces.
    #[track_caller]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        let (hash, mut bucket, position) = self.find(&key);
        if let Some(position) = position {
            return Some(std::mem::replace(&mut bucket.entries[position].value, value));
        }
        self.add(bucket, Entry { hash, key, value });
        None
    }

    /// Runs `change` on the value of `key`, which `initial` makes if there is none, all under the
    /// bucket's lock.
    #[track_caller]
    pub fn upsert<U>(
        &self,
        key: K,
        initial: impl FnOnce() -> V,
        change: impl FnOnce(&mut V) -> U,
    ) -> U {
        let (hash, mut bucket, position) = self.find(&key);
        if let Some(position) = position {
            return change(&mut bucket.entries[position].value);
        }
        let mut value = initial();
        let result = change(&mut value);
        self.add(bucket, Entry { hash, key, value });
        result
    }

    /// Runs `change` on the value of `key`, if there is one, under the bucket's lock.
    #[track_caller]
    pub fn update<Q, U>(&self, key: &Q, change: impl FnOnce(&mut V) -> U) -> Option<U>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (_, mut bucket, position) = self.find(key);
        Some(change(&mut bucket.entries[position?].value))
    }

    /// A clone of the value of `key`.
    #[track_caller]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.update(key, |value| value.clone())
    }

    /// Whether `key` has a value.
    #[track_caller]
    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.find(key).2.is_some()
    }

    /// Takes `key` out, and returns its value.
    #[track_caller]
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (_, mut bucket, position) = self.find(key);
        let entry = bucket.entries.swap_remove(position?);
        self.len.0.fetch_sub(1, Ordering::Relaxed);
        drop(bucket);
        Some(entry.value)
    }

    /// The key's hash, its bucket, and its position there.
    #[track_caller]
    fn find<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
    ) -> (usize, BucketGuard<'_, K, V, R>, Option<usize>)
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key) as usize;
        let bucket = self.bucket_for(hash);
        let matches = |entry: &Entry<K, V>| entry.hash == hash && entry.key.borrow() == key;
        let position = bucket.entries.iter().position(matches);
        (hash, bucket, position)
    }
}

/// Segment 0 has the first table's buckets, and each later one has those of one doubling.
fn segment_of(index: usize) -> usize {
    (usize::BITS - (index >> FIRST_BITS).leading_zeros()) as usize
}

impl<K, V, R: RawMutex, S: Default> Default for HashTable<K, V, R, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

opaque_debug!(HashTable<K, V, R, S>);
