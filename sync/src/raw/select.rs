//! The select protocol: do exactly one of several channel operations.
//!
//! A select holds the locks of all its channels at once, taken in order of address. It therefore
//! sees them at a single moment: it chooses fairly among all that are ready, and if none is, it
//! joins every queue before anything can change. Its entries share one context, so only one of them
//! can be claimed.

use std::cell::{Cell, OnceCell};
use std::ptr;
use std::sync::mpsc::{RecvError, SendError, TryRecvError, TrySendError};

use super::channel::{Blocked, RawChannel, Side, Slot};
use super::deadline::Deadline;
use super::mutex::RawMutex;
use super::wait_context::{WaitContext, Wakeup};
use crate::shim::{self, WaitNode};

/// One arm of a `select!`.
pub struct Case<'a, T> {
    channel: &'a RawChannel<T>,
    /// Where a send takes its message from. A receive has none.
    send_slot: Option<&'a Slot<T>>,
    receive_slot: Slot<T>,
    enabled: bool,
    chosen: bool,
    node: OnceCell<WaitNode<Blocked<T>>>,
}

impl<'a, T> Case<'a, T> {
    pub(crate) fn new(
        channel: &'a RawChannel<T>,
        send_slot: Option<&'a Slot<T>>,
        enabled: bool,
    ) -> Self {
        let (receive_slot, node) = (Cell::new(None), OnceCell::new());
        Self { channel, send_slot, receive_slot, enabled, chosen: false, node }
    }

    /// Forgets the message type, so that arms of different types fit in one slice.
    pub fn erased(&mut self) -> AnyCase<'_> {
        AnyCase { operation: self, arm: 0, index_of_arm: 0 }
    }

    /// The result of a receive, if it was the one chosen.
    pub fn received(self) -> Option<Result<T, RecvError>> {
        self.chosen.then(|| self.receive_slot.into_inner().ok_or(RecvError))
    }

    /// The result of a send, if it was the one chosen.
    pub fn sent(self) -> Option<Result<(), SendError<T>>> {
        self.chosen.then(|| self.slot().take().map(SendError).map_or(Ok(()), Err))
    }

    fn side(&self) -> Side {
        if self.send_slot.is_some() { Side::Send } else { Side::Receive }
    }

    fn slot(&self) -> &Slot<T> {
        self.send_slot.unwrap_or(&self.receive_slot)
    }
}

/// A [`Case`] of any message type.
pub struct AnyCase<'a> {
    operation: &'a mut dyn ErasedCase,
    /// Its position among the enabled arms, as they are written.
    arm: usize,
    /// Not about this case: in the case at index k of the sorted slice, it is the index of arm k.
    /// This lets the arms be visited as written without allocating.
    index_of_arm: usize,
}

/// The unsafe methods need the caller to hold [`ErasedCase::mutex`].
trait ErasedCase {
    fn mutex(&self) -> &RawMutex;

    /// Discards the node of any earlier select, and says whether the operation takes part.
    fn prepare(&mut self) -> bool;

    fn choose(&mut self);

    unsafe fn may_be_ready(&self) -> bool;

    /// Does the operation, or finds the channel closed, unless it would block.
    unsafe fn attempt(&self) -> Option<Wakeup>;

    /// The operation and `context` must also stay in place until `dequeue` has returned.
    unsafe fn enqueue(&self, context: &WaitContext, index: u32);

    /// Takes the lock, and leaves the queue.
    fn dequeue(&self);
}

impl<T> ErasedCase for Case<'_, T> {
    fn mutex(&self) -> &RawMutex {
        self.channel.state.mutex()
    }

    fn prepare(&mut self) -> bool {
        self.node.take();
        self.enabled
            && self.send_slot.is_none_or(|send_slot| {
                let message = send_slot.take();
                let has_message = message.is_some();
                send_slot.set(message);
                has_message
            })
    }

    fn choose(&mut self) {
        self.chosen = true;
    }

    unsafe fn may_be_ready(&self) -> bool {
        // SAFETY: the caller holds the lock.
        unsafe { &*self.channel.state.as_ptr() }.may_be_ready(self.side())
    }

    unsafe fn attempt(&self) -> Option<Wakeup> {
        // SAFETY: the caller holds the lock.
        let state = unsafe { &mut *self.channel.state.as_ptr() };
        let (left_in_slot, outcome) = match self.side() {
            Side::Send => match state.send(self.slot().take()?) {
                Ok(wakeup) => (None, Some(wakeup)),
                Err(TrySendError::Disconnected(message)) => (Some(message), Some(Wakeup::NONE)),
                Err(TrySendError::Full(message)) => (Some(message), None),
            },
            Side::Receive => match state.receive() {
                Ok((message, wakeup)) => (Some(message), Some(wakeup)),
                Err(TryRecvError::Disconnected) => (None, Some(Wakeup::NONE)),
                Err(TryRecvError::Empty) => (None, None),
            },
        };
        self.slot().set(left_in_slot);
        outcome
    }

    unsafe fn enqueue(&self, context: &WaitContext, index: u32) {
        assert!(self.node.get().is_none(), "a case is queued once for each `prepare`");
        let node = self.node.get_or_init(|| {
            let blocked = Blocked { context, slot: self.slot(), index, contested: true };
            WaitNode::new(blocked, shim::current_priority())
        });
        // SAFETY: the caller holds the lock. The node is new and `contested`. The caller keeps the
        // context and this case, and with it the node and the slot, in place until `dequeue`.
        unsafe { (*self.channel.state.as_ptr()).enqueue(self.side(), node) };
    }

    fn dequeue(&self) {
        if let Some(node) = self.node.get() {
            // SAFETY: the node was only ever in this queue.
            unsafe { self.channel.state.lock().dequeue(self.side(), node) };
        }
    }
}

/// Does one of `cases` and marks it as chosen, unless time runs out.
#[track_caller]
pub(crate) fn select(cases: &mut [AnyCase<'_>], deadline: &mut Deadline) {
    let mut enabled = 0;
    for index in 0..cases.len() {
        if cases[index].operation.prepare() {
            cases.swap(enabled, index);
            cases[enabled].arm = enabled;
            enabled += 1;
        }
    }
    assert!(
        enabled > 0 || !deadline.is_never(),
        "select! would wait for ever, as every arm is disabled; add a default or a timeout"
    );
    let cases = &mut cases[..enabled];
    cases.sort_unstable_by_key(|case| (ptr::from_ref(case.operation.mutex()), case.arm));
    for index in 0..cases.len() {
        cases[cases[index].arm].index_of_arm = index;
    }
    if let Some(index) = attempt_or_block(cases, deadline) {
        cases[index].operation.choose();
    }
}

#[track_caller]
fn attempt_or_block(cases: &[AnyCase<'_>], deadline: &mut Deadline) -> Option<usize> {
    // Declared in this order so that an unwind unlocks, then dequeues, then frees the context.
    let context = WaitContext::new();
    let _dequeue = DequeueGuard(cases);
    let locked = AllLocked::new(cases);

    while let Some(index) = locked.choose_ready() {
        // SAFETY: every lock is held.
        if let Some(wakeup) = unsafe { cases[index].operation.attempt() } {
            drop(locked);
            wakeup.deliver();
            return Some(index);
        }
    }
    if deadline.is_now() {
        return None;
    }
    for (index, case) in (0..).zip(cases) {
        // SAFETY: every lock is held, and `_dequeue` dequeues the case before the context is
        // dropped. The cases stay borrowed, and so in place, until then.
        unsafe { case.operation.enqueue(&context, index) };
    }
    drop(locked);
    shim::waiting("select!", ptr::null::<()>(), || context.wait(deadline))
        .map(|index| index as usize)
}

/// Holds the lock of every case. They are sorted by lock, and several may share one.
struct AllLocked<'a, 'case>(&'a [AnyCase<'case>]);

impl<'a, 'case> AllLocked<'a, 'case> {
    fn new(cases: &'a [AnyCase<'case>]) -> Self {
        Self::mutexes(cases).for_each(RawMutex::lock_internal);
        Self(cases)
    }

    fn mutexes(cases: &'a [AnyCase<'case>]) -> impl Iterator<Item = &'a RawMutex> {
        cases
            .chunk_by(|a, b| ptr::eq(a.operation.mutex(), b.operation.mutex()))
            .map(|same_lock| same_lock[0].operation.mutex())
    }

    /// Each case that looks ready is equally likely: the kth replaces the choice one time in k.
    /// They are taken as written, so that the same random numbers pick the same arm whatever the
    /// channels' addresses.
    fn choose_ready(&self) -> Option<usize> {
        let mut ready = 0;
        let mut choice = None;
        for index in self.0.iter().map(|case| case.index_of_arm) {
            // SAFETY: every lock is held.
            if unsafe { self.0[index].operation.may_be_ready() } {
                ready += 1;
                if ready == 1 || shim::random_below(ready) == 0 {
                    choice = Some(index);
                }
            }
        }
        choice
    }
}

impl Drop for AllLocked<'_, '_> {
    fn drop(&mut self) {
        // SAFETY: `new` took each of these once.
        Self::mutexes(self.0).for_each(|mutex| unsafe { mutex.unlock() });
    }
}

/// Removes the cases from their queues, however the select ends.
struct DequeueGuard<'a, 'case>(&'a [AnyCase<'case>]);

impl Drop for DequeueGuard<'_, '_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|case| case.operation.dequeue());
    }
}
