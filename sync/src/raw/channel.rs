//! The channel protocol: a buffer and two queues of blocked threads, under one lock.
//!
//! Whoever makes a blocked operation possible also does it, moving the message to or from the
//! blocked thread's stack. So a woken thread never retries, and does not take the lock again.
//!
//! Receivers are queued only while the buffer is empty, and senders only while it is full. At
//! every moment a message is in exactly one place: a sender's slot, the buffer or a receiver's slot.

use std::cell::Cell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem;
use std::sync::mpsc::{TryRecvError, TrySendError};

use super::deadline::Deadline;
use super::lock::{Lock, LockGuard};
use super::wait_context::{WaitContext, Wakeup};
use crate::shim::{self, WaitList, WaitNode};
use crate::tuning::{SHRINK_RATIO, SMALL_BUFFER};

/// The capacity of a channel that is never full.
pub(crate) const UNBOUNDED: usize = usize::MAX;

pub(crate) type Slot<T> = Cell<Option<T>>;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Send,
    Receive,
}

/// A blocked operation. If it completes and its slot has not changed, the channel was closed.
pub(super) struct Blocked<T> {
    pub(super) context: *const WaitContext,
    pub(super) slot: *const Slot<T>,
    /// Which of its thread's operations this is.
    pub(super) index: u32,
    /// Whether a time-out or another channel may claim the context. If not, popping is the claim.
    pub(super) contested: bool,
}

// SAFETY: only the one thread that claims the context touches the slot, to move a `T` in or out,
// and the slot's owner is blocked until then.
unsafe impl<T: Send> Sync for Blocked<T> {}

/// A blocked operation that the holder of the channel's lock has claimed. Its thread needs either
/// that lock or the context's completion to leave, so the pointers are good.
struct Claimed<'a, T> {
    context: *const WaitContext,
    slot: *const Slot<T>,
    index: u32,
    locked: PhantomData<&'a mut ()>,
}

impl<'a, T> Claimed<'a, T> {
    /// Claims the first operation in `queue` that has not timed out or lost to another channel.
    #[inline]
    fn first(queue: &'a mut WaitList<Blocked<T>>) -> Option<Self> {
        loop {
            // SAFETY: by the contract of `enqueue`, the node is alive until its context is completed
            // or its thread dequeues it. Dequeuing takes the lock, which we hold.
            let Blocked { context, slot, index, contested } = unsafe { queue.pop()?.read() };
            // SAFETY: `enqueue` has the context live as long as the node.
            if !contested || unsafe { &*context }.claim() {
                return Some(Self { context, slot, index, locked: PhantomData });
            }
        }
    }

    /// Exchanges the contents of the operation's slot.
    #[inline]
    fn swap(&self, message: Option<T>) -> Option<T> {
        // SAFETY: the slot is alive, and the claim makes it ours.
        unsafe { &*self.slot }.replace(message)
    }

    #[inline]
    fn complete(self) -> Wakeup {
        // SAFETY: we claimed the context, and still hold the lock that its owner needs to dequeue.
        // By the contract of `enqueue`, it is therefore alive and in place.
        unsafe { WaitContext::complete(self.context, self.index) }
    }
}

pub(super) struct State<T> {
    buffer: VecDeque<T>,
    capacity: usize,
    /// All senders or all receivers have gone, so any call comes from the other side.
    closed: bool,
    /// Messages received since the buffer was last empty, which bounds how full it has been.
    burst: usize,
    senders: WaitList<Blocked<T>>,
    receivers: WaitList<Blocked<T>>,
}

impl<T> State<T> {
    /// Queues a blocked operation.
    ///
    /// # Safety
    ///
    /// `node` is in no list. It stays alive and in place, as do the context and the slot that it
    /// points to, until a peer has completed the context or [`State::dequeue`] has returned. Its
    /// thread does not touch the slot meanwhile. Unless it is `contested`, nothing else can claim
    /// the context.
    #[inline]
    pub(super) unsafe fn enqueue(&mut self, side: Side, node: &WaitNode<Blocked<T>>) {
        // SAFETY: the node is in no list, and outlives its time in this one. A peer copies the
        // payload as it pops it, before it completes the context or unlocks.
        unsafe { self.queue(side).push(node) };
    }

    /// Removes a blocked operation, unless a peer has popped it.
    ///
    /// # Safety
    ///
    /// `node` has been in no list but this channel's queue for `side`.
    #[inline]
    pub(super) unsafe fn dequeue(&mut self, side: Side, node: &WaitNode<Blocked<T>>) {
        // SAFETY: this is the only list that the node can be in.
        unsafe { self.queue(side).remove(node) };
    }

    #[inline]
    fn queue(&mut self, side: Side) -> &mut WaitList<Blocked<T>> {
        match side {
            Side::Send => &mut self.senders,
            Side::Receive => &mut self.receivers,
        }
    }

    /// False if an operation would block. If this is true and it would block after all, trying
    /// it clears out the queued peers that have timed out or lost to another channel.
    pub(super) fn may_be_ready(&self, side: Side) -> bool {
        self.closed
            || match side {
                Side::Send => self.buffer.len() < self.capacity || !self.receivers.is_empty(),
                Side::Receive => !self.buffer.is_empty() || !self.senders.is_empty(),
            }
    }

    #[inline]
    pub(super) fn send(&mut self, message: T) -> Result<Wakeup, TrySendError<T>> {
        if self.closed {
            Err(TrySendError::Disconnected(message))
        } else if let Some(receiver) = Claimed::first(&mut self.receivers) {
            receiver.swap(Some(message));
            Ok(receiver.complete())
        } else if self.buffer.len() < self.capacity {
            self.buffer.push_back(message);
            Ok(Wakeup::NONE)
        } else {
            Err(TrySendError::Full(message))
        }
    }

    #[inline]
    pub(super) fn receive(&mut self) -> Result<(T, Wakeup), TryRecvError> {
        let mut message = self.buffer.pop_front();
        let mut wakeup = Wakeup::NONE;
        if let Some(sender) = Claimed::first(&mut self.senders) {
            match (&message, sender.swap(None)) {
                (Some(_), Some(newest)) => self.buffer.push_back(newest),
                (_, offered) => message = message.or(offered),
            }
            wakeup = sender.complete();
        }
        match message {
            Some(message) => {
                if self.buffer.capacity() > SMALL_BUFFER {
                    self.shrink_if_oversized();
                }
                Ok((message, wakeup))
            }
            None if self.closed => Err(TryRecvError::Disconnected),
            None => Err(TryRecvError::Empty),
        }
    }

    /// Halves the buffer each time it empties with little of it used, to free unneeded memory.
    #[inline]
    fn shrink_if_oversized(&mut self) {
        self.burst = self.burst.saturating_add(1);
        if self.buffer.is_empty()
            && mem::take(&mut self.burst) < self.buffer.capacity() / SHRINK_RATIO
        {
            self.buffer.shrink_to(self.buffer.capacity() / 2);
        }
    }
}

pub(crate) struct RawChannel<T> {
    pub(super) state: Lock<State<T>>,
}

impl<T> RawChannel<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            state: Lock::new(State {
                buffer: VecDeque::new(),
                capacity,
                closed: false,
                burst: 0,
                senders: WaitList::new(),
                receivers: WaitList::new(),
            }),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().buffer.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.state.lock().capacity
    }

    /// `Full` means that time ran out.
    #[inline]
    #[track_caller]
    pub(crate) fn send(&self, message: T, deadline: &mut Deadline) -> Result<(), TrySendError<T>> {
        let mut state = self.state.lock();
        match state.send(message) {
            Ok(wakeup) => {
                drop(state);
                wakeup.deliver();
                Ok(())
            }
            Err(TrySendError::Full(message)) if !deadline.is_now() => {
                let slot = Cell::new(Some(message));
                let in_time = self.block(state, Side::Send, &slot, deadline);
                match slot.into_inner() {
                    None => Ok(()),
                    Some(message) if in_time => Err(TrySendError::Disconnected(message)),
                    Some(message) => Err(TrySendError::Full(message)),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// `Empty` means that time ran out.
    #[inline]
    #[track_caller]
    pub(crate) fn receive(&self, deadline: &mut Deadline) -> Result<T, TryRecvError> {
        let mut state = self.state.lock();
        match state.receive() {
            Ok((message, wakeup)) => {
                drop(state);
                wakeup.deliver();
                Ok(message)
            }
            Err(TryRecvError::Empty) if !deadline.is_now() => {
                let slot = Cell::new(None);
                let in_time = self.block(state, Side::Receive, &slot, deadline);
                match slot.into_inner() {
                    Some(message) => Ok(message),
                    None if in_time => Err(TryRecvError::Disconnected),
                    None => Err(TryRecvError::Empty),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// Queues an operation and parks until a peer completes it. False means that time ran out.
    #[track_caller]
    fn block(
        &self,
        mut state: LockGuard<'_, State<T>>,
        side: Side,
        slot: &Slot<T>,
        deadline: &mut Deadline,
    ) -> bool {
        let context = WaitContext::new();
        let contested = !deadline.is_never();
        let blocked = Blocked { context: &context, slot, index: 0, contested };
        let node = WaitNode::new(blocked, shim::current_priority());
        // SAFETY: the node is new. It, the context and the slot outlive this wait, which ends only
        // when a peer has completed the context or `dequeue` has been dropped. Only a time-out can
        // claim the context here, and then the node is `contested`.
        unsafe { state.enqueue(side, &node) };
        let dequeue = DequeueGuard { channel: self, side, node: &node };
        drop(state);

        let completed = shim::waiting("channel", self, || context.wait(deadline)).is_some();
        if completed {
            mem::forget(dequeue);
        }
        completed
    }

    /// Fails every blocked operation, and every later one that the buffer cannot satisfy.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        for side in [Side::Send, Side::Receive] {
            while let Some(blocked) = Claimed::first(state.queue(side)) {
                blocked.complete().deliver();
            }
        }
    }

    /// Empties the buffer. The messages are dropped outside the lock, since that runs user code.
    pub(crate) fn discard(&self) {
        // As in std, a panic leaks the rest. A second one during its unwinding would end the process.
        let mut messages = mem::ManuallyDrop::new(mem::take(&mut self.state.lock().buffer));
        while messages.pop_front().is_some() {}
        drop(mem::ManuallyDrop::into_inner(messages));
    }
}

/// Removes an operation from the queue that it joined, on a time-out or an unwind.
struct DequeueGuard<'a, T> {
    channel: &'a RawChannel<T>,
    side: Side,
    node: &'a WaitNode<Blocked<T>>,
}

impl<T> Drop for DequeueGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: the node was only ever in this queue.
        unsafe { self.channel.state.lock().dequeue(self.side, self.node) };
    }
}
