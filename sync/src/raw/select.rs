//! The select protocol: do exactly one of several channel operations.
//!
//! A select holds the locks of all its channels at once, taken in order of address. It therefore
//! sees them at a single moment: it draws fairly among all that are ready, and if none is, it
//! joins every queue before anything can change. Its entries share one signal, so only one of them
//! can be claimed.

use std::cell::{Cell, OnceCell};
use std::ptr;
use std::sync::mpsc::{RecvError, SendError, TryRecvError, TrySendError};

use super::channel::{Blocked, RawChannel, Side, Slot};
use super::deadline::Deadline;
use super::mutex::RawMutex;
use super::signal::{Signal, Wakeup};
use crate::shim::{self, WaitNode};

/// One arm of a `select!`.
pub struct Case<'a, T> {
    channel: &'a RawChannel<T>,
    /// Where a send takes its message from. A receive has none.
    outbox: Option<&'a Slot<T>>,
    inbox: Slot<T>,
    enabled: bool,
    chosen: bool,
    node: OnceCell<WaitNode<Blocked<T>>>,
}

impl<'a, T> Case<'a, T> {
    pub(crate) fn new(
        channel: &'a RawChannel<T>,
        outbox: Option<&'a Slot<T>>,
        enabled: bool,
    ) -> Self {
        let (inbox, node) = (Cell::new(None), OnceCell::new());
        Self { channel, outbox, inbox, enabled, chosen: false, node }
    }

    /// Forgets the message type, so that arms of different types fit in one slice.
    pub fn erased(&mut self) -> AnyCase<'_> {
        AnyCase { operation: self, arm: 0, index_of_arm: 0 }
    }

    /// The result of a receive, if it was the one chosen.
    pub fn received(self) -> Option<Result<T, RecvError>> {
        self.chosen.then(|| self.inbox.into_inner().ok_or(RecvError))
    }

    /// The result of a send, if it was the one chosen.
    pub fn sent(self) -> Option<Result<(), SendError<T>>> {
        self.chosen.then(|| self.slot().take().map(SendError).map_or(Ok(()), Err))
    }

    fn side(&self) -> Side {
        if self.outbox.is_some() { Side::Send } else { Side::Receive }
    }

    fn slot(&self) -> &Slot<T> {
        self.outbox.unwrap_or(&self.inbox)
    }
}

/// A [`Case`] of any message type.
pub struct AnyCase<'a> {
    operation: &'a mut dyn Operation,
    /// Its place among the enabled arms, as they are written.
    arm: usize,
    /// In the kth case after sorting, where the kth arm has gone.
    index_of_arm: usize,
}

/// The unsafe methods need the caller to hold [`Operation::mutex`].
trait Operation {
    fn mutex(&self) -> &RawMutex;

    /// Readies the operation for a select, and says whether it takes part.
    fn prepare(&mut self) -> bool;

    fn choose(&mut self);

    unsafe fn looks_ready(&self) -> bool;

    /// Does the operation, or finds the channel closed, unless it would block.
    unsafe fn attempt(&self) -> Option<Wakeup>;

    /// The operation and `signal` must also stay in place until `withdraw` has returned.
    unsafe fn enlist(&self, signal: &Signal, index: u32);

    /// Takes the lock, and leaves the queue.
    fn withdraw(&self);
}

impl<T> Operation for Case<'_, T> {
    fn mutex(&self) -> &RawMutex {
        self.channel.state.mutex()
    }

    fn prepare(&mut self) -> bool {
        self.node.take();
        self.enabled
            && self.outbox.is_none_or(|outbox| {
                let message = outbox.take();
                let loaded = message.is_some();
                outbox.set(message);
                loaded
            })
    }

    fn choose(&mut self) {
        self.chosen = true;
    }

    unsafe fn looks_ready(&self) -> bool {
        // SAFETY: the caller holds the lock.
        unsafe { &*self.channel.state.as_ptr() }.looks_ready(self.side())
    }

    unsafe fn attempt(&self) -> Option<Wakeup> {
        // SAFETY: the caller holds the lock.
        let state = unsafe { &mut *self.channel.state.as_ptr() };
        let (left_in_slot, outcome) = match self.side() {
            Side::Send => match state.send(self.slot().take()?) {
                Ok(wakeup) => (None, Some(wakeup)),
                Err(TrySendError::Disconnected(message)) => (Some(message), Some(Wakeup::NOBODY)),
                Err(TrySendError::Full(message)) => (Some(message), None),
            },
            Side::Receive => match state.receive() {
                Ok((message, wakeup)) => (Some(message), Some(wakeup)),
                Err(TryRecvError::Disconnected) => (None, Some(Wakeup::NOBODY)),
                Err(TryRecvError::Empty) => (None, None),
            },
        };
        self.slot().set(left_in_slot);
        outcome
    }

    unsafe fn enlist(&self, signal: &Signal, index: u32) {
        let node = self.node.get_or_init(|| {
            let blocked = Blocked { signal, slot: self.slot(), index, contested: true };
            WaitNode::new(blocked, shim::current_priority())
        });
        // SAFETY: the caller holds the lock, and keeps the node in place until it is withdrawn.
        // `prepare` discarded any earlier node, so this one is new.
        unsafe { (*self.channel.state.as_ptr()).queue(self.side()).push(node) };
    }

    fn withdraw(&self) {
        if let Some(node) = self.node.get() {
            // SAFETY: the node was only ever in this queue.
            unsafe { self.channel.state.lock().queue(self.side()).remove(node) };
        }
    }
}

/// Does one of `cases` and marks it as chosen, unless time runs out.
#[track_caller]
pub(crate) fn select(cases: &mut [AnyCase<'_>], deadline: &mut Deadline) {
    let mut enabled: usize = 0;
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
    // Declared in this order so that an unwind unlocks, then withdraws, then frees the signal.
    let signal = Signal::new();
    let _places = Places(cases);
    let locked = AllLocked::new(cases);

    while let Some(index) = locked.draw_ready() {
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
        // SAFETY: every lock is held, and `_places` withdraws the case before the signal goes.
        unsafe { case.operation.enlist(&signal, index) };
    }
    drop(locked);
    shim::waiting("select!", ptr::null::<()>(), || signal.wait(deadline))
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
            .map(|sharers| sharers[0].operation.mutex())
    }

    /// Each case that looks ready is equally likely: the kth replaces the choice one time in k.
    /// They are taken as written, so that the same draws pick the same arm at any addresses.
    fn draw_ready(&self) -> Option<usize> {
        let mut ready: u32 = 0;
        let mut choice: Option<usize> = None;
        for index in self.0.iter().map(|case| case.index_of_arm) {
            // SAFETY: every lock is held.
            if unsafe { self.0[index].operation.looks_ready() } {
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

/// The cases' places in their queues, given up however the select ends.
struct Places<'a, 'case>(&'a [AnyCase<'case>]);

impl Drop for Places<'_, '_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|case| case.operation.withdraw());
    }
}
