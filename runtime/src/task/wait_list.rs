//! The queue in which threads wait for a lock, a channel or an address: the most urgent first, and
//! among equals the earliest.
//!
//! Its nodes live on the waiters' stacks, so waiting never allocates. It has no lock of its own.

use std::cell::Cell;
use std::ptr::NonNull;

use super::priority::Priority;
use crate::sync::list::{Linked, Links, List};

/// One waiter's entry in a [`WaitList`].
pub struct WaitNode<P> {
    links: Links<WaitNode<P>>,
    is_linked: Cell<bool>,
    priority: Priority,
    /// What a waker needs to know of the waiter.
    pub payload: P,
}

impl<P> WaitNode<P> {
    /// A node that is in no list.
    #[inline]
    pub fn new(payload: P, priority: Priority) -> WaitNode<P> {
        WaitNode { links: Links::new(), is_linked: Cell::new(false), priority, payload }
    }
}

impl<P> Linked for WaitNode<P> {
    #[inline]
    fn links(&self) -> &Links<WaitNode<P>> {
        &self.links
    }
}

/// Waiters, ordered by priority and then by arrival.
pub struct WaitList<P>(List<WaitNode<P>>);

// SAFETY: the links belong to the list, and payloads are only ever shared.
unsafe impl<P: Sync> Send for WaitList<P> {}

impl<P> Default for WaitList<P> {
    fn default() -> WaitList<P> {
        WaitList::new()
    }
}

impl<P> WaitList<P> {
    /// An empty list.
    pub const fn new() -> WaitList<P> {
        WaitList(List::new())
    }

    /// Whether nobody waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first waiter's payload.
    #[inline]
    pub fn front(&self) -> Option<&P> {
        // SAFETY: a linked node is alive, and stays linked while the list is borrowed.
        self.0.front().map(|node| unsafe { &node.as_ref().payload })
    }

    /// Queues `node` behind those that are at least as urgent.
    ///
    /// # Safety
    /// `node` must be in no list. It must stay alive and in place until it has left this one, and
    /// until whoever popped it has finished with it.
    #[inline]
    pub unsafe fn push(&mut self, node: &WaitNode<P>) {
        // SAFETY: it is called only on linked nodes, which are alive.
        let goes_first =
            |other: &NonNull<WaitNode<P>>| unsafe { other.as_ref() }.priority >= node.priority;
        // Either way, the search does not pass through the many waiters of normal priority.
        let previous = if node.priority > Priority::Normal {
            self.0.iter().take_while(goes_first).last()
        } else {
            self.0.iter_backwards().find(goes_first)
        };
        node.is_linked.set(true);
        // SAFETY: `previous` was found in this list, and the caller keeps `node` in place.
        unsafe { self.0.insert_after(previous, node.into()) };
    }

    /// Unlinks the first node. Its owner's promise to `push` says how long the pointer is valid.
    #[inline]
    pub fn pop(&mut self) -> Option<*const P> {
        // SAFETY: it was linked until now, so it is alive.
        let node = unsafe { self.0.pop_front()?.as_ref() };
        node.is_linked.set(false);
        Some(&raw const node.payload)
    }

    /// Unlinks `node`. False if it has been popped already.
    ///
    /// # Safety
    /// `node` must be in no other list.
    #[inline]
    pub unsafe fn remove(&mut self, node: &WaitNode<P>) -> bool {
        let was_linked = node.is_linked.replace(false);
        if was_linked {
            // SAFETY: it is linked, and not in another list.
            unsafe { self.0.remove(node.into()) };
        }
        was_linked
    }
}
