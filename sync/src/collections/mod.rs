//! The classic lock-based data structures.
//!
//! All but [`BoundedBuffer`] take their lock as a type parameter: any of [`locks`](crate::locks),
//! or any other `lock_api::RawMutex`. `new` picks [`TwoPhaseLock`](crate::locks::TwoPhaseLock), and
//! `with_lock` leaves the choice to you.
//!
//! A panic in your closure, `Eq`, `Hash` or `Clone` leaves a collection usable. That code runs
//! under the collection's locks, so it must not use the same collection.
//!
//! ```
//! use fescue::sync::collections::{HashTable, TwoLockQueue};
//! use fescue::{sync::locks::QueueLock, thread};
//!
//! let words: TwoLockQueue<&str, QueueLock> = TwoLockQueue::with_lock();
//! "to be or not to be".split(' ').for_each(|word| words.push(word));
//!
//! let counts = HashTable::new();
//! thread::scope(|s| {
//!     for _ in 0..4 {
//!         s.spawn(|| {
//!             while let Some(word) = words.pop() {
//!                 counts.upsert(word, || 0, |count| *count += 1);
//!             }
//!         });
//!     }
//! });
//! assert_eq!(counts.get("be"), Some(2));
//! ```

mod bounded_buffer;
mod cache_padded;
mod hand_over_hand_list;
mod hash_table;
mod locked_counter;
mod locked_list;
mod random_keys;
mod sloppy_counter;
mod two_lock_queue;

pub use bounded_buffer::BoundedBuffer;
pub use hand_over_hand_list::HandOverHandList;
pub use hash_table::HashTable;
pub use locked_counter::LockedCounter;
pub use locked_list::LockedList;
pub use random_keys::RandomKeys;
pub use sloppy_counter::SloppyCounter;
pub use two_lock_queue::TwoLockQueue;

/// Implements `Debug` without the contents, since showing them would mean waiting for locks.
macro_rules! opaque_debug {
    ($name:ident<$($parameter:ident $(: $bound:path)?),*>) => {
        impl<$($parameter $(: $bound)?),*> std::fmt::Debug for $name<$($parameter),*> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}
use opaque_debug;

/// The lock that `new` picks: it suits both short and long critical sections.
type DefaultLock = crate::locks::TwoPhaseLock;
