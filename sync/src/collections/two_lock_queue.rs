//! Michael and Scott's queue with one lock at each end.
//!
//! The first node is always a dummy, with no value; every later node has one. So even in an empty
//! queue the two ends share only the dummy's `next`, which is atomic.

use std::mem::MaybeUninit;
use std::ptr;

use fescue_runtime::explore::atomic::{AtomicPtr, Ordering};
use lock_api::{Mutex, RawMutex};

use super::{DefaultLock, cache_padded::CachePadded, opaque_debug};

/// An unbounded first-in-first-out queue in which a push and a pop never wait for each other.
pub struct TwoLockQueue<T, R: RawMutex = DefaultLock> {
    head: CachePadded<Mutex<R, *mut Node<T>>>,
    tail: CachePadded<Mutex<R, *mut Node<T>>>,
}

struct Node<T> {
    value: MaybeUninit<T>,
    next: AtomicPtr<Node<T>>,
}

impl<T> Node<T> {
    fn allocate(value: MaybeUninit<T>) -> *mut Self {
        Box::into_raw(Box::new(Self { value, next: AtomicPtr::new(ptr::null_mut()) }))
    }
}

// SAFETY: the queue owns its nodes, so moving it moves only values and locks.
unsafe impl<T: Send, R: RawMutex + Send> Send for TwoLockQueue<T, R> {}
// SAFETY: values are moved in and out but never lent, and each end is used under its lock.
unsafe impl<T: Send, R: RawMutex + Sync> Sync for TwoLockQueue<T, R> {}

impl<T> TwoLockQueue<T> {
    /// An empty queue.
    pub fn new() -> Self {
        Self::with_lock()
    }
}

impl<T, R: RawMutex> TwoLockQueue<T, R> {
    /// An empty queue whose locks are of type `R`.
    pub fn with_lock() -> Self {
        let dummy = Node::allocate(MaybeUninit::uninit());
        Self { head: CachePadded(Mutex::new(dummy)), tail: CachePadded(Mutex::new(dummy)) }
    }

    /// Puts `value` at the back.
    #[track_caller]
    pub fn push(&self, value: T) {
        let node = Node::allocate(MaybeUninit::new(value));
        let mut tail = self.tail.0.lock();
        // SAFETY: a node is freed only once its `next` is set, and this store, our last use of the
        // old tail, is what sets it.
        unsafe { (**tail).next.store(node, Ordering::Release) };
        *tail = node;
    }

    /// Takes the value at the front, or returns `None` at once if there is none.
    #[track_caller]
    pub fn pop(&self) -> Option<T> {
        let mut head = self.head.0.lock();
        let dummy = *head;
        // SAFETY: the dummy is freed only by the pop that replaces it, and we hold the head's lock.
        let first = unsafe { (*dummy).next.load(Ordering::Acquire) };
        if first.is_null() {
            return None;
        }
        // SAFETY: the acquiring load saw the push that wrote this value. The node now becomes the
        // dummy, so the value is never read again.
        let value = unsafe { (*first).value.assume_init_read() };
        *head = first;
        drop(head);
        // SAFETY: it came from `allocate`. The head has moved on, and with `next` set, so has the
        // last push that will ever use it.
        drop(unsafe { Box::from_raw(dummy) });
        Some(value)
    }
}

impl<T, R: RawMutex> Drop for TwoLockQueue<T, R> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
        // SAFETY: only the dummy is left, it came from `allocate`, and nobody else has the queue.
        drop(unsafe { Box::from_raw(*self.head.0.get_mut()) });
    }
}

impl<T, R: RawMutex> Default for TwoLockQueue<T, R> {
    fn default() -> Self {
        Self::with_lock()
    }
}

opaque_debug!(TwoLockQueue<T, R: RawMutex>);
