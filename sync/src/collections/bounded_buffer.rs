//! The producer-consumer buffer: one mutex and two condition variables.
//!
//! Producers and consumers wait on different variables, so a notification always reaches a thread
//! that can use it. The buffer never holds more than its capacity.

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::Duration;

use super::opaque_debug;
use crate::raw::deadline::Deadline;
use crate::{Condvar, Mutex, MutexGuard};

/// A first-in-first-out queue in which producers wait for room and consumers wait for items.
///
/// It cannot be closed. For that, use a [channel](crate::channel).
pub struct BoundedBuffer<T> {
    items: Mutex<VecDeque<T>>,
    not_full: Condvar,
    not_empty: Condvar,
    capacity: usize,
}

impl<T> BoundedBuffer<T> {
    /// An empty buffer for up to `capacity` items. Memory is taken as it fills.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero, since no put could ever finish.
    #[track_caller]
    pub const fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "a buffer of capacity 0 can take nothing; use a rendezvous channel");
        Self {
            items: Mutex::new(VecDeque::new()),
            not_full: Condvar::new(),
            not_empty: Condvar::new(),
            capacity,
        }
    }

    /// Waits for room, and puts `item` at the back.
    #[track_caller]
    pub fn put(&self, item: T) {
        let done = self.put_until(item, Deadline::Never).is_ok();
        debug_assert!(done);
    }

    /// Puts `item` at the back, or hands it back if the buffer is full.
    #[track_caller]
    pub fn try_put(&self, item: T) -> Result<(), T> {
        self.put_until(item, Deadline::Now)
    }

    /// Like [`put`](Self::put), but hands `item` back once `timeout` has passed.
    #[track_caller]
    pub fn put_timeout(&self, item: T, timeout: Duration) -> Result<(), T> {
        self.put_until(item, Deadline::from_now(timeout))
    }

    /// Waits for an item, and takes the one at the front.
    #[track_caller]
    pub fn get(&self) -> T {
        self.get_until(Deadline::Never).expect("a wait without a deadline ends only with an item")
    }

    /// Takes the item at the front, unless the buffer is empty.
    #[track_caller]
    pub fn try_get(&self) -> Option<T> {
        self.get_until(Deadline::Now)
    }

    /// Like [`get`](Self::get), but gives up once `timeout` has passed.
    #[track_caller]
    pub fn get_timeout(&self, timeout: Duration) -> Option<T> {
        self.get_until(Deadline::from_now(timeout))
    }

    /// The number of items in the buffer.
    #[track_caller]
    pub fn len(&self) -> usize {
        self.lock().len()
    }

    /// Whether the buffer has no items.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most items that the buffer can hold.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    #[track_caller]
    fn put_until(&self, item: T, deadline: Deadline) -> Result<(), T> {
        let mut items = self.lock();
        while items.len() == self.capacity {
            if deadline.has_passed() {
                return Err(item);
            }
            items = self.not_full.wait_ignoring_poison(items, deadline);
        }
        items.push_back(item);
        drop(items);
        self.not_empty.notify_one();
        Ok(())
    }

    #[track_caller]
    fn get_until(&self, deadline: Deadline) -> Option<T> {
        let mut items = self.lock();
        while items.is_empty() {
            if deadline.has_passed() {
                return None;
            }
            items = self.not_empty.wait_ignoring_poison(items, deadline);
        }
        let item = items.pop_front();
        drop(items);
        self.not_full.notify_one();
        item
    }

    /// None of the user's code runs under this lock, so poison cannot mean a half-made change.
    #[track_caller]
    fn lock(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.items.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

opaque_debug!(BoundedBuffer<T>);
