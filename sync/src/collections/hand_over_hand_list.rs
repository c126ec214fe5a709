//! A linked list with a lock on every link.
//!
//! A walker takes the next lock before it lets go of the last. So walkers never pass each other,
//! and nobody can be waiting for a link except the holder of the one before it.

use std::borrow::Borrow;
use std::sync::Arc;

use lock_api::{ArcMutexGuard, Mutex, RawMutex};

use super::{DefaultLock, opaque_debug};

/// A singly linked list that many threads may walk at once, one behind another.
///
/// Each step costs a lock, so it beats [`LockedList`](super::LockedList) only when the work done
/// at each value is long.
pub struct HandOverHandList<T, R: RawMutex = DefaultLock> {
    head: Link<T, R>,
}

// Counted, because an unlock may still touch its lock after the next holder has unlinked it.
type Link<T, R> = Arc<Mutex<R, Option<Node<T, R>>>>;
type LinkGuard<T, R> = ArcMutexGuard<R, Option<Node<T, R>>>;

struct Node<T, R> {
    value: T,
    next: Link<T, R>,
}

impl<T> HandOverHandList<T> {
    /// An empty list.
    pub fn new() -> Self {
        Self::with_lock()
    }
}

impl<T, R: RawMutex> HandOverHandList<T, R> {
    /// An empty list whose locks are of type `R`.
    pub fn with_lock() -> Self {
        Self { head: Link::default() }
    }

    /// Puts `value` at the front.
    #[track_caller]
    pub fn push_front(&self, value: T) {
        let next = Link::default();
        let mut head = self.head.lock_arc();
        *next.lock() = head.take();
        *head = Some(Node { value, next });
    }

    /// Whether some value equals `wanted`.
    #[track_caller]
    pub fn contains<Q: PartialEq + ?Sized>(&self, wanted: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.walk_to(|value| value.borrow() == wanted).is_some()
    }

    /// Takes out the first value that equals `wanted`.
    #[track_caller]
    pub fn remove<Q: PartialEq + ?Sized>(&self, wanted: &Q) -> Option<T>
    where
        T: Borrow<Q>,
    {
        let mut link = self.walk_to(|value| value.borrow() == wanted)?;
        let node = link.take()?;
        // Locking the next link waits out any walker that is just ahead.
        *link = node.next.lock().take();
        Some(node.value)
    }

    /// Shows `visit` each value, from the front, while holding only that value's lock.
    #[track_caller]
    pub fn for_each(&self, mut visit: impl FnMut(&T)) {
        self.walk_to(|value| {
            visit(value);
            false
        });
    }

    /// Returns, locked, the link to the first value that is `found`.
    #[track_caller]
    fn walk_to(&self, mut found: impl FnMut(&T) -> bool) -> Option<LinkGuard<T, R>> {
        let mut link = self.head.lock_arc();
        loop {
            let node = link.as_ref()?;
            if found(&node.value) {
                return Some(link);
            }
            // The new lock is taken first, and the assignment then drops the old one.
            link = node.next.lock_arc();
        }
    }
}

impl<T, R: RawMutex> Drop for HandOverHandList<T, R> {
    // A loop, since dropping a long list by recursion would overflow the stack.
    fn drop(&mut self) {
        let mut rest = self.head.lock().take();
        while let Some(node) = rest {
            rest = node.next.lock().take();
        }
    }
}

impl<T, R: RawMutex> Default for HandOverHandList<T, R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

opaque_debug!(HandOverHandList<T, R: RawMutex>);
