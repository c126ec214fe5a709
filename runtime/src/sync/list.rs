//! A circular, doubly linked list through its nodes, so that queueing never allocates.
//!
//! A node is in at most one list, and stays alive and in place until it has left it. Whoever owns
//! the list owns the links of its nodes.

// Without green threads only the wait queues use it.
#![cfg_attr(not(green), allow(dead_code))]

use std::cell::Cell;
use std::ptr::NonNull;

pub(crate) struct Links<T> {
    previous: Cell<NonNull<T>>,
    next: Cell<NonNull<T>>,
}

impl<T> Links<T> {
    pub(crate) const fn new() -> Links<T> {
        Links { previous: Cell::new(NonNull::dangling()), next: Cell::new(NonNull::dangling()) }
    }
}

pub(crate) trait Linked: Sized {
    fn links(&self) -> &Links<Self>;
}

pub(crate) struct List<T> {
    front: Option<NonNull<T>>,
}

// SAFETY: the list touches only the links, which it owns; its users answer for the rest of a node.
unsafe impl<T> Send for List<T> {}

/// # Safety
/// `node` must be alive, and its links must be the caller's to use.
#[inline]
unsafe fn links<'a, T: Linked + 'a>(node: NonNull<T>) -> &'a Links<T> {
    // SAFETY: the node is alive.
    unsafe { node.as_ref().links() }
}

/// # Safety
/// As for [`links`], of both nodes.
#[inline]
unsafe fn join<T: Linked>(first: NonNull<T>, second: NonNull<T>) {
    // SAFETY: both nodes are alive, and their links are ours.
    unsafe {
        links(first).next.set(second);
        links(second).previous.set(first);
    }
}

impl<T: Linked> List<T> {
    pub(crate) const fn new() -> List<T> {
        List { front: None }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.front.is_none()
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<NonNull<T>> {
        self.front
    }

    #[inline]
    pub(crate) fn back(&self) -> Option<NonNull<T>> {
        // SAFETY: the front is in this list.
        self.front.map(|front| unsafe { links(front).previous.get() })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = NonNull<T>> {
        std::iter::successors(self.front, |&node| {
            // SAFETY: the node is in this list, which is borrowed.
            Some(unsafe { links(node).next.get() }).filter(|&n| Some(n) != self.front)
        })
    }

    pub(crate) fn iter_backwards(&self) -> impl Iterator<Item = NonNull<T>> {
        std::iter::successors(self.back(), |&node| {
            // SAFETY: the node is in this list, which is borrowed.
            (Some(node) != self.front).then(|| unsafe { links(node).previous.get() })
        })
    }

    /// Puts `node` behind `previous`, or in front of all if that is `None`.
    ///
    /// # Safety
    /// `node` must be in no list, and stay alive and in place while it is in this one. `previous`
    /// must be in this list.
    #[inline]
    pub(crate) unsafe fn insert_after(&mut self, previous: Option<NonNull<T>>, node: NonNull<T>) {
        // SAFETY: `node` is ours now, and the others are in this list.
        unsafe {
            match previous.or_else(|| self.back()) {
                Some(previous) => {
                    join(node, links(previous).next.get());
                    join(previous, node);
                }
                None => join(node, node),
            }
        }
        if previous.is_none() {
            self.front = Some(node);
        }
    }

    /// # Safety
    /// As for [`List::insert_after`].
    #[inline]
    pub(crate) unsafe fn push_back(&mut self, node: NonNull<T>) {
        // SAFETY: the back is in this list, and the caller vouches for `node`.
        unsafe { self.insert_after(self.back(), node) }
    }

    /// # Safety
    /// `node` must be in this list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: NonNull<T>) {
        // SAFETY: the node and its neighbours are in this list.
        let next = unsafe {
            let next = links(node).next.get();
            join(links(node).previous.get(), next);
            next
        };
        if self.front == Some(node) {
            self.front = (next != node).then_some(next);
        }
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<NonNull<T>> {
        // SAFETY: the front is in this list.
        self.front.inspect(|&node| unsafe { self.remove(node) })
    }

    #[inline]
    pub(crate) fn pop_back(&mut self) -> Option<NonNull<T>> {
        // SAFETY: the back is in this list.
        self.back().inspect(|&node| unsafe { self.remove(node) })
    }

    /// Moves all of `other` behind the nodes of this list.
    pub(crate) fn append(&mut self, other: List<T>) {
        let Some((first, last)) = other.front.zip(other.back()) else { return };
        match self.front.zip(self.back()) {
            // SAFETY: all four nodes are in the two lists, and we own both.
            Some((front, back)) => unsafe {
                join(back, first);
                join(last, front);
            },
            None => self.front = Some(first),
        }
    }

    pub(crate) fn take(&mut self) -> List<T> {
        List { front: self.front.take() }
    }
}
