//! The waiters of one bucket: a queue for each key, and a digital search tree of those queues.
//!
//! The first waiter of a key is also its node in the tree, so nothing is allocated. A node lies on
//! the path that the bits of its key's hash spell out, which keeps the tree shallow without any
//! rebalancing, however many keys share the bucket.

use std::cell::{Cell, UnsafeCell};
use std::ptr::NonNull;

use crate::list::{Linked, Links, List};
use crate::parker::Parker;
use crate::priority::Priority;
use crate::task::Task;

type Link = Cell<Option<NonNull<Waiter>>>;

/// One waiting thread. It lives on that thread's stack.
pub(super) struct Waiter {
    pub(super) parker: Parker,
    pub(super) task: *mut Task,
    hash: usize,
    priority: Priority,
    is_queued: Cell<bool>,
    links: Links<Waiter>,
    // These two are in use only in the first waiter of a key.
    queue: UnsafeCell<List<Waiter>>,
    children: [Link; 2],
}

impl Waiter {
    #[inline]
    pub(super) fn new(hash: usize, task: *mut Task, priority: Priority) -> Waiter {
        Waiter {
            parker: Parker::opened(),
            task,
            hash,
            priority,
            is_queued: Cell::new(false),
            links: Links::new(),
            queue: UnsafeCell::new(List::new()),
            children: [const { Cell::new(None) }; 2],
        }
    }
}

impl Linked for Waiter {
    #[inline]
    fn links(&self) -> &Links<Waiter> {
        &self.links
    }
}

/// `SKIP` is how many top bits of a hash chose the bucket.
pub(super) struct Tree<const SKIP: u32> {
    root: Link,
}

// SAFETY: waiters stay in place while they are in the tree, which alone uses their cells.
unsafe impl<const SKIP: u32> Send for Tree<SKIP> {}

/// A waiter that is in a tree, or has just been taken from one under the same lock.
#[inline]
fn at<'a>(waiter: NonNull<Waiter>) -> &'a Waiter {
    // SAFETY: `Tree::push` has the promise that it is alive; nothing else reaches this function.
    unsafe { waiter.as_ref() }
}

impl<const SKIP: u32> Tree<SKIP> {
    pub(super) const fn new() -> Self {
        Tree { root: Cell::new(None) }
    }

    /// The link that holds the queue of `hash`, or would.
    #[inline]
    fn find(&self, hash: usize) -> &Link {
        let (mut link, mut path) = (&self.root, hash << SKIP);
        while let Some(node) = link.get().filter(|&node| at(node).hash != hash) {
            link = &at(node).children[path >> (usize::BITS - 1)];
            path <<= 1;
        }
        link
    }

    /// Changes the queue of `hash`, and then makes its first waiter its node.
    #[inline]
    fn edit(&mut self, hash: usize, edit: impl FnOnce(&mut List<Waiter>)) {
        let link = self.find(hash);
        let old = link.get();
        // SAFETY: we have the tree to ourselves, and take no other reference to this queue.
        let mut queue = old.map_or(List::new(), |node| unsafe { (*at(node).queue.get()).take() });
        edit(&mut queue);
        let new = match (queue.front(), old) {
            (Some(first), _) => {
                // SAFETY: as above.
                unsafe { *at(first).queue.get() = queue };
                Some(first)
            }
            (None, Some(old)) => detach_leaf(at(old)),
            (None, None) => None,
        };
        if let Some((old, new)) = old.zip(new).filter(|(old, new)| old != new) {
            at(new).children[0].set(at(old).children[0].take());
            at(new).children[1].set(at(old).children[1].take());
        }
        link.set(new);
    }

    /// Queues `waiter` behind those that are at least as urgent.
    ///
    /// # Safety
    /// `waiter` must be new, and stay alive and in place until it is removed, or until the thread
    /// that took it has closed its parker.
    #[inline]
    pub(super) unsafe fn push(&mut self, waiter: NonNull<Waiter>) {
        let own = at(waiter).priority;
        let goes_before_us = |other: &NonNull<Waiter>| at(*other).priority >= own;
        at(waiter).is_queued.set(true);
        self.edit(at(waiter).hash, |queue| {
            // Either way, the search does not wade through the crowd of normal waiters.
            let place = if own > Priority::Normal {
                queue.iter().take_while(goes_before_us).last()
            } else {
                queue.iter_backwards().find(goes_before_us)
            };
            // SAFETY: `place` is in the queue, and the caller vouches for `waiter`.
            unsafe { queue.insert_after(place, waiter) };
        });
    }

    /// Returns false if `waiter` has been taken already.
    ///
    /// # Safety
    /// `waiter` must be alive, and have been pushed on this tree.
    pub(super) unsafe fn remove(&mut self, waiter: NonNull<Waiter>) -> bool {
        let was_queued = at(waiter).is_queued.replace(false);
        if was_queued {
            // SAFETY: it is in the queue of its hash.
            self.edit(at(waiter).hash, |queue| unsafe { queue.remove(waiter) });
        }
        was_queued
    }

    /// Moves up to `most` waiters of `hash` to `taken`, and returns how many.
    #[inline]
    pub(super) fn take(&mut self, hash: usize, most: usize, taken: &mut List<Waiter>) -> usize {
        let mut count: usize = 0;
        self.edit(hash, |queue| {
            while count < most
                && let Some(waiter) = queue.pop_front()
            {
                at(waiter).is_queued.set(false);
                // SAFETY: it has left the queue, and stays in place until its parker is closed.
                unsafe { taken.push_back(waiter) };
                count += 1;
            }
        });
        count
    }

    pub(super) fn take_all(&mut self, taken: &mut List<Waiter>) {
        while let Some(node) = self.root.get() {
            self.take(at(node).hash, usize::MAX, taken);
        }
    }
}

/// Unlinks some leaf below `node`. Its path runs through `node`, so it may take that place.
#[inline]
fn detach_leaf(node: &Waiter) -> Option<NonNull<Waiter>> {
    fn a_child(node: &Waiter) -> Option<&Link> {
        node.children.iter().find(|link| link.get().is_some())
    }
    let mut link = a_child(node)?;
    while let Some(deeper) = a_child(at(link.get()?)) {
        link = deeper;
    }
    link.take()
}
