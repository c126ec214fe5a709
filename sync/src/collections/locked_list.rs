//! A linked list behind one lock. Nodes are allocated and freed outside it.

use std::borrow::Borrow;

use lock_api::{Mutex, RawMutex};

use super::{DefaultLock, opaque_debug};

/// A singly linked list that one thread at a time may walk.
pub struct LockedList<T, R = DefaultLock> {
    head: Mutex<R, Link<T>>,
}

struct Link<T>(Option<Box<Node<T>>>);

struct Node<T> {
    value: T,
    next: Link<T>,
}

impl<T> Link<T> {
    fn values(&self) -> impl Iterator<Item = &T> {
        std::iter::successors(self.0.as_deref(), |node| node.next.0.as_deref())
            .map(|node| &node.value)
    }
}

impl<T> Drop for Link<T> {
    // A loop, since dropping a long list by recursion would overflow the stack.
    fn drop(&mut self) {
        while let Some(mut node) = self.0.take() {
            self.0 = node.next.0.take();
        }
    }
}

impl<T> LockedList<T> {
    /// An empty list.
    pub const fn new() -> Self {
        Self::with_lock()
    }
}

impl<T, R: RawMutex> LockedList<T, R> {
    /// An empty list behind a lock of type `R`.
    pub const fn with_lock() -> Self {
        Self { head: Mutex::new(Link(None)) }
    }

    /// Puts `value` at the front.
    #[track_caller]
    pub fn push_front(&self, value: T) {
        let mut node = Box::new(Node { value, next: Link(None) });
        let mut head = self.head.lock();
        node.next.0 = head.0.take();
        head.0 = Some(node);
    }

    /// Whether some value equals `wanted`.
    #[track_caller]
    pub fn contains<Q: PartialEq + ?Sized>(&self, wanted: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.head.lock().values().any(|value| value.borrow() == wanted)
    }

    /// Takes out the first value that equals `wanted`.
    #[track_caller]
    pub fn remove<Q: PartialEq + ?Sized>(&self, wanted: &Q) -> Option<T>
    where
        T: Borrow<Q>,
    {
        let mut head = self.head.lock();
        let mut link: &mut Link<T> = &mut head;
        while link.0.as_ref()?.value.borrow() != wanted {
            link = &mut link.0.as_mut()?.next;
        }
        let mut node = link.0.take()?;
        link.0 = node.next.0.take();
        drop(head);
        Some(node.value)
    }

    /// Shows `visit` each value, from the front, while holding the lock.
    #[track_caller]
    pub fn for_each(&self, visit: impl FnMut(&T)) {
        self.head.lock().values().for_each(visit);
    }
}

impl<T, R: RawMutex> Default for LockedList<T, R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

opaque_debug!(LockedList<T, R>);
