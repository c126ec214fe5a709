//! A queue of waiting threads whose nodes live on the waiters' stacks, so waiting never allocates.
//!
//! Nodes are ordered by priority, then by arrival. A node's links belong to whoever may change
//! the list, which in practice is the holder of the lock around it.

use std::cell::Cell;
use std::ptr;

use crate::shim::{self, Priority};

pub(crate) struct Node<P> {
    previous: Cell<*const Node<P>>,
    next: Cell<*const Node<P>>,
    linked: Cell<bool>,
    priority: Priority,
    pub(crate) payload: P,
}

impl<P> Node<P> {
    /// A node for the calling thread.
    #[inline]
    pub(crate) fn new(payload: P) -> Self {
        Self {
            previous: Cell::new(ptr::null()),
            next: Cell::new(ptr::null()),
            linked: Cell::new(false),
            priority: shim::current_priority(),
            payload,
        }
    }
}

pub(crate) struct WaitList<P> {
    head: *const Node<P>,
    tail: *const Node<P>,
}

// SAFETY: `push` has each node's owner leave it to whichever thread has the list.
unsafe impl<P: Sync> Send for WaitList<P> {}

impl<P> WaitList<P> {
    pub(crate) const fn new() -> Self {
        Self { head: ptr::null(), tail: ptr::null() }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_null()
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<&P> {
        // SAFETY: a linked node is alive, and stays linked while the list is borrowed.
        unsafe { self.head.as_ref() }.map(|node| &node.payload)
    }

    /// # Safety
    ///
    /// `node` is in no list. It stays alive and in place until it has left this one, and until
    /// whoever popped it has finished with it.
    #[inline]
    pub(crate) unsafe fn push(&mut self, node: &Node<P>) {
        let mut previous: *const Node<P> = self.tail;
        let mut next: *const Node<P> = ptr::null();
        // SAFETY: the tail and every link are null or point to a linked node, which is alive.
        while let Some(other) = unsafe { previous.as_ref() }
            && other.priority < node.priority
        {
            next = previous;
            previous = other.previous.get();
        }
        node.linked.set(true);
        // SAFETY: the neighbours are null or linked, and the caller vouches for `node`.
        unsafe {
            self.join(previous, node);
            self.join(node, next);
        }
    }

    /// Unlinks the first node. Its owner's promise to `push` says how long the pointer is good.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<*const P> {
        // SAFETY: a linked node is alive.
        let node = unsafe { self.head.as_ref() }?;
        // SAFETY: it is in this list.
        unsafe { self.remove(node) };
        Some(&raw const node.payload)
    }

    /// Unlinks `node`, if it is still linked.
    ///
    /// # Safety
    ///
    /// `node` is in no other list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, node: &Node<P>) {
        if node.linked.replace(false) {
            // SAFETY: the neighbours of a linked node are null or linked.
            unsafe { self.join(node.previous.get(), node.next.get()) };
        }
    }

    /// Makes `second` follow `first`, where null stands for an end of the list.
    ///
    /// # Safety
    ///
    /// Each is null or a live node of this list.
    #[inline]
    unsafe fn join(&mut self, first: *const Node<P>, second: *const Node<P>) {
        // SAFETY: by the caller's promise.
        match unsafe { first.as_ref() } {
            Some(first) => first.next.set(second),
            None => self.head = second,
        }
        // SAFETY: by the caller's promise.
        match unsafe { second.as_ref() } {
            Some(second) => second.previous.set(first),
            None => self.tail = first,
        }
    }
}
