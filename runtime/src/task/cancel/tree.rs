//! The tree along which a cancel reaches from a thread to its scopes, and from those to their threads.
//!
//! A node is cancelled if it or an ancestor is marked, so a cancel marks one node. It must also end the
//! waits below that. For that a node is linked into its parent's list, but only once it or a descendant has
//! waited, so that most threads never take the lock.
//!
//! No cancel is lost. A waiter links itself, leaves its wait in its node, and then looks for a mark. A
//! canceller marks, and then takes the same two locks. Whichever comes second sees the other.

use std::ptr;

use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicPtr, PreemptionOff, SpinLock};

/// Guards the links of all nodes. It is taken before any node's own lock.
pub(crate) type Links = SpinLock<()>;

/// `W` says how to end a wait.
pub(crate) struct Node<W> {
    is_marked: AtomicBool,
    is_linked: AtomicBool,
    parent: AtomicPtr<Node<W>>,
    first_child: AtomicPtr<Node<W>>,
    previous: AtomicPtr<Node<W>>,
    next: AtomicPtr<Node<W>>,
    pub(crate) wait: SpinLock<Option<W>>,
}

impl<W> Node<W> {
    /// # Safety
    /// `parent` must be null, or stay in place and not leave its own parent until this one has called
    /// [`Node::leave`]. Once it has been used, the node must stay in place until then too.
    #[inline]
    pub(crate) unsafe fn new(parent: *const Node<W>) -> Node<W> {
        let none = || AtomicPtr::new(ptr::null_mut());
        Node {
            is_marked: AtomicBool::new(false),
            is_linked: AtomicBool::new(false),
            parent: AtomicPtr::new(parent.cast_mut()),
            first_child: none(),
            previous: none(),
            next: none(),
            wait: SpinLock::new(None),
        }
    }

    /// A parent may be followed by the node's owner, and a link under the lock.
    #[inline]
    fn follow(link: &AtomicPtr<Node<W>>) -> Option<&Node<W>> {
        // SAFETY: a parent outlasts its children, and a node takes the lock to leave a list.
        unsafe { link.load(Relaxed).as_ref() }
    }

    #[inline]
    fn with_ancestors(&self) -> impl Iterator<Item = &Node<W>> {
        std::iter::successors(Some(self), |node| Node::follow(&node.parent))
    }

    #[inline]
    pub(crate) fn parent(&self) -> *const Node<W> {
        self.parent.load(Relaxed)
    }

    /// # Safety
    /// The node must not leave meanwhile.
    #[inline]
    pub(crate) unsafe fn is_cancelled(&self) -> bool {
        let is_cancelled = self.with_ancestors().any(|node| node.is_marked.load(Acquire));
        if is_cancelled {
            // So it stays, once the node has left.
            self.mark();
        }
        is_cancelled
    }

    /// Cancels a node below which nobody waits.
    #[inline]
    pub(crate) fn mark(&self) {
        self.is_marked.store(true, Release);
    }

    /// Lets the cancel of an ancestor end this node's waits.
    ///
    /// # Safety
    /// The node must not leave meanwhile.
    #[inline]
    pub(crate) unsafe fn link(&self, links: &Links, guard: &PreemptionOff) {
        if self.parent().is_null() || self.is_linked.load(Acquire) {
            return;
        }
        let _links = links.lock(guard);
        for node in self.with_ancestors().take_while(|node| !node.is_linked.load(Relaxed)) {
            let Some(parent) = Node::follow(&node.parent) else { break };
            let own = ptr::from_ref(node).cast_mut();
            Node::follow(&parent.first_child).inspect(|first| first.previous.store(own, Relaxed));
            node.next.store(parent.first_child.swap(own, Relaxed), Relaxed);
            node.is_linked.store(true, Release);
        }
    }

    /// Cancels the node, and calls `end` for each wait in it and below it.
    pub(crate) fn cancel(&self, links: &Links, guard: &PreemptionOff, mut end: impl FnMut(&mut W)) {
        self.mark();
        let _links = links.lock(guard);
        let mut next = Some(self);
        while let Some(node) = next {
            node.wait.lock(guard).as_mut().map(&mut end);
            next = Node::follow(&node.first_child).or_else(|| self.after_subtree(node));
        }
    }

    /// Never follows our own parent, which may be going.
    fn after_subtree<'a>(&self, mut node: &'a Node<W>) -> Option<&'a Node<W>> {
        while !ptr::eq(node, self) {
            if let Some(sibling) = Node::follow(&node.next) {
                return Some(sibling);
            }
            node = Node::follow(&node.parent)?;
        }
        None
    }

    /// Leaves the parent. `lock` takes [`Links`].
    ///
    /// # Safety
    /// Only the node's owner may call it, once all its children have left.
    #[inline]
    pub(crate) unsafe fn leave<L>(&self, lock: impl FnOnce() -> L) {
        let _links = self.is_linked.load(Acquire).then(|| {
            let links = lock();
            let (previous, next) = (self.previous.load(Relaxed), self.next.load(Relaxed));
            let parent = Node::follow(&self.parent).expect("only a child is linked");
            Node::follow(&self.previous)
                .map_or(&parent.first_child, |node| &node.next)
                .store(next, Relaxed);
            Node::follow(&self.next).inspect(|node| node.previous.store(previous, Relaxed));
            self.is_linked.store(false, Relaxed);
            links
        });
        self.parent.store(ptr::null_mut(), Relaxed);
    }

    /// In a forked child, where the links stand for threads that are gone.
    pub(crate) fn forget_others(&self) {
        self.is_linked.store(false, Relaxed);
        for link in [&self.first_child, &self.previous, &self.next] {
            link.store(ptr::null_mut(), Relaxed);
        }
    }
}
