//! Channels with one receiver, with the API and the error types of [`std::sync::mpsc`].
//!
//! They are [`channel`](mod@crate::channel)'s, so they keep its promises and work in
//! [`select!`](crate::select).
//!
//! ```
//! use fescue::{sync::mpsc, thread};
//!
//! let (tx, rx) = mpsc::channel();
//! for i in 1..=10 {
//!     let tx = tx.clone();
//!     thread::spawn(move || tx.send(i).unwrap());
//! }
//! drop(tx);
//! assert_eq!(rx.iter().sum::<u32>(), 55);
//! ```

use std::fmt;
#[doc(no_inline)]
pub use std::sync::mpsc::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
use std::time::Duration;

use crate::channel::selection::{Case, Outbox};
use crate::channel::{self as mpmc, SendTimeoutError};
pub use crate::channel::{IntoIter, Iter, RecvCancelError, SendCancelError, TryIter};

/// Makes a channel on which sending never waits.
#[must_use]
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = mpmc::unbounded();
    (Sender(sender), Receiver(receiver))
}

/// Makes a channel that buffers up to `bound` messages. With zero, a send waits for a receive.
#[must_use]
pub fn sync_channel<T>(bound: usize) -> (SyncSender<T>, Receiver<T>) {
    let (sender, receiver) = mpmc::bounded(bound);
    (SyncSender(sender), Receiver(receiver))
}

/// The sending end of a [`channel()`].
pub struct Sender<T>(mpmc::Sender<T>);

impl<T> Sender<T> {
    /// Sends a message. It comes back in the error if the receiver has gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.0.send(message)
    }

    #[doc(hidden)]
    pub fn __send_case<'a>(&'a self, slot: impl Outbox<'a, T>, enabled: bool) -> Case<'a, T> {
        self.0.__send_case(slot, enabled)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The sending end of a [`sync_channel`].
pub struct SyncSender<T>(mpmc::Sender<T>);

impl<T> SyncSender<T> {
    /// Sends a message, waiting for room. It comes back in the error if the receiver has gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.0.send(message)
    }

    /// Sends a message if there is room, or the receiver is waiting.
    #[inline]
    #[track_caller]
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(message)
    }

    /// Like [`send`](Self::send), but does not wait once the thread is cancelled or its deadline has passed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{sync::mpsc, thread};
    ///
    /// let (sender, _receiver) = mpsc::sync_channel(0);
    /// let outcome = thread::with_timeout(Duration::from_millis(1), || sender.send_cancellable(7));
    /// assert_eq!(outcome.unwrap_err().into_inner(), 7);
    /// ```
    #[track_caller]
    pub fn send_cancellable(&self, message: T) -> Result<(), SendCancelError<T>> {
        self.0.send_cancellable(message)
    }

    /// Like [`send`](Self::send), but hands the message back after `timeout`.
    #[track_caller]
    pub fn send_timeout(&self, message: T, timeout: Duration) -> Result<(), SendTimeoutError<T>> {
        self.0.send_timeout(message, timeout)
    }

    #[doc(hidden)]
    pub fn __send_case<'a>(&'a self, slot: impl Outbox<'a, T>, enabled: bool) -> Case<'a, T> {
        self.0.__send_case(slot, enabled)
    }
}

impl<T> Clone for SyncSender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for SyncSender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SyncSender").finish_non_exhaustive()
    }
}

/// The receiving end of a [`channel()`] or a [`sync_channel`]. Unlike std's, it is `Sync`.
pub struct Receiver<T>(mpmc::Receiver<T>);

impl<T> Receiver<T> {
    /// Waits for a message. It fails once the buffer is empty and every sender has gone.
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.0.recv()
    }

    /// Takes a message if that needs no waiting.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.0.try_recv()
    }

    /// Like [`recv`](Self::recv), but gives up after `timeout`.
    #[track_caller]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        self.0.recv_timeout(timeout)
    }

    /// Like [`recv`](Self::recv), but does not wait once the thread is cancelled or its deadline has passed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{sync::mpsc, thread};
    ///
    /// let (_sender, receiver) = mpsc::channel::<u8>();
    /// assert!(thread::with_timeout(Duration::from_millis(1), || receiver.recv_cancellable()).is_err());
    /// ```
    #[track_caller]
    pub fn recv_cancellable(&self) -> Result<T, RecvCancelError> {
        self.0.recv_cancellable()
    }

    /// Waits for one message after another, until every sender has gone.
    pub fn iter(&self) -> Iter<'_, T> {
        self.0.iter()
    }

    /// Takes messages for as long as that needs no waiting.
    pub fn try_iter(&self) -> TryIter<'_, T> {
        self.0.try_iter()
    }

    #[doc(hidden)]
    pub fn __recv_case(&self, enabled: bool) -> Case<'_, T> {
        self.0.__recv_case(enabled)
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<'a, T> IntoIterator for &'a Receiver<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        self.0.into_iter()
    }
}
