//! The waiters of one bucket: a queue for each key, and a digital search tree of those queues.
//!
//! The first waiter of a key is also its node in the tree, so nothing is allocated. A node lies on
//! the path that the bits of its key's hash spell out, which keeps the tree shallow without any
//! rebalancing, however many keys share the bucket.

use std::cell::{Cell, UnsafeCell};
use std::ptr::{self, NonNull};

use crate::task::Event;
use crate::task::wait_list::{WaitList, WaitNode};

/// Points at nothing, or at an entry that is in a tree or has been taken from one. [`Tree::push`]
/// requires that such an entry is alive.
#[derive(Default)]
struct Link(Cell<Option<NonNull<Entry>>>);

impl Link {
    #[inline]
    fn get(&self) -> Option<&Entry> {
        // SAFETY: a linked entry is alive until its event is notified, which is after it is unlinked.
        self.0.get().map(|entry| unsafe { entry.as_ref() })
    }
}

/// A waiter that keeps being woken to no purpose, and asks its waker to let it go first.
#[derive(Clone, Copy)]
#[cfg_attr(not(green), allow(dead_code))]
pub(crate) struct Starving {
    /// The address of its task.
    pub(crate) task: usize,
    /// Whether a waker that cannot switch to it should pause.
    pub(crate) is_severe: bool,
}

/// One waiting thread. It lives on that thread's stack.
pub(super) struct Entry {
    pub(super) event: Event,
    hash: usize,
    starving: Option<Starving>,
    // These two are in use only in the first entry of a key.
    queue: UnsafeCell<WaitList<Entry>>,
    children: [Link; 2],
    /// Once it has been taken, the entry that was taken after it.
    next_taken: Link,
}

impl Entry {
    #[inline]
    pub(super) fn new(hash: usize, starving: Option<Starving>) -> Entry {
        Entry {
            event: Event::new(),
            hash,
            starving,
            queue: UnsafeCell::default(),
            children: Default::default(),
            next_taken: Link::default(),
        }
    }
}

/// Entries that have left their tree, in order. Their threads wait until they are notified.
#[must_use]
pub(super) struct Taken {
    first: Link,
    last: Link,
}

impl Taken {
    #[inline]
    pub(super) fn new() -> Taken {
        Taken { first: Link::default(), last: Link::default() }
    }

    /// Passes each entry's event to `notify`, after which the entry may be gone. The first that is
    /// starving is returned, and notified last, since the thread that is woken last runs first.
    #[inline]
    pub(super) fn notify_all(self, mut notify: impl FnMut(&Event)) -> Option<Starving> {
        let last = Link::default();
        while let Some(entry) = self.first.get() {
            let link = self.first.0.replace(entry.next_taken.0.get());
            if entry.starving.is_some() && last.get().is_none() {
                last.0.set(link);
            } else {
                notify(&entry.event);
            }
        }
        let entry = last.get()?;
        let starving = entry.starving;
        notify(&entry.event);
        starving
    }
}

/// `SKIP` is how many top bits of a hash chose the bucket.
pub(super) struct Tree<const SKIP: u32> {
    root: Link,
}

// SAFETY: entries stay in place while they are in the tree, which alone uses their cells.
unsafe impl<const SKIP: u32> Send for Tree<SKIP> {}

impl<const SKIP: u32> Tree<SKIP> {
    pub(super) const fn new() -> Self {
        Tree { root: Link(Cell::new(None)) }
    }

    /// The link that holds the queue of `hash`, or would.
    #[inline]
    fn find(&self, hash: usize) -> &Link {
        let (mut link, mut path) = (&self.root, hash << SKIP);
        while let Some(node) = link.get().filter(|node| node.hash != hash) {
            link = &node.children[path >> (usize::BITS - 1)];
            path <<= 1;
        }
        link
    }

    /// Changes the queue of `hash`, and then makes its first entry its node.
    #[inline]
    fn edit<R>(&mut self, hash: usize, edit: impl FnOnce(&mut WaitList<Entry>) -> R) -> R {
        let link = self.find(hash);
        let old = link.get();
        // SAFETY: we have the tree to ourselves, and take no other reference to this queue.
        let mut queue = old
            .map_or(WaitList::new(), |node| unsafe { node.queue.get().replace(WaitList::new()) });
        let result = edit(&mut queue);
        match queue.front().map(NonNull::from) {
            Some(first) => {
                // SAFETY: the entry is in the queue, so it is alive and its cells are the tree's.
                unsafe { *first.as_ref().queue.get() = queue };
                link.0.set(Some(first));
            }
            None => link.0.set(old.and_then(detach_leaf)),
        }
        if let Some((old, new)) = old.zip(link.get()).filter(|&(old, new)| !ptr::eq(old, new)) {
            new.children[0].0.set(old.children[0].0.take());
            new.children[1].0.set(old.children[1].0.take());
        }
        result
    }

    /// Queues `node` behind the waiters of its key that are at least as urgent.
    ///
    /// # Safety
    /// `node` must be new, and stay alive and in place until it is removed, or until the thread
    /// that took it has notified its event.
    #[inline]
    pub(super) unsafe fn push(&mut self, node: &WaitNode<Entry>) {
        // SAFETY: a new node is in no list, and the caller keeps it in place.
        self.edit(node.payload.hash, |queue| unsafe { queue.push(node) });
    }

    /// Returns false if `node` has been taken already.
    ///
    /// # Safety
    /// `node` must have been pushed on this tree.
    pub(super) unsafe fn remove(&mut self, node: &WaitNode<Entry>) -> bool {
        // SAFETY: the only list that it can be in is this tree's queue for its hash.
        self.edit(node.payload.hash, |queue| unsafe { queue.remove(node) })
    }

    /// Moves up to `most` waiters of `hash` to `taken`, and returns how many.
    #[inline]
    pub(super) fn take(&mut self, hash: usize, most: usize, taken: &mut Taken) -> usize {
        self.edit(hash, |queue| {
            let mut count = 0;
            while count < most
                && let Some(entry) = queue.pop()
            {
                let entry = NonNull::new(entry.cast_mut());
                taken.last.get().map_or(&taken.first, |last| &last.next_taken).0.set(entry);
                taken.last.0.set(entry);
                count += 1;
            }
            count
        })
    }

    pub(super) fn take_all(&mut self, taken: &mut Taken) {
        while let Some(hash) = self.root.get().map(|node| node.hash) {
            self.take(hash, usize::MAX, taken);
        }
    }
}

/// Unlinks some leaf below `node`. Its path runs through `node`, so it may take that place.
#[inline]
fn detach_leaf(node: &Entry) -> Option<NonNull<Entry>> {
    fn a_child(node: &Entry) -> Option<&Link> {
        node.children.iter().find(|link| link.get().is_some())
    }
    let mut link = a_child(node)?;
    while let Some(deeper) = a_child(link.get()?) {
        link = deeper;
    }
    link.0.take()
}
