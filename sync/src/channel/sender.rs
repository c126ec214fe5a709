//! The sending end of a channel. The last one to be dropped closes it.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Duration;

use fescue_runtime::internal::{StepKind, step_in_drop};

use super::selection::{Case, Outbox};
use super::{SendCancelError, SendError, Shared, TrySendError};
use crate::operation::why_cancelled;
use crate::raw::deadline::Deadline;

/// The sending end of a [channel](super). Clone it or share it to send from many threads.
pub struct Sender<T> {
    pub(super) shared: Arc<Shared<T>>,
}

impl<T> Sender<T> {
    /// Sends a message, waiting for room or for a receiver. It comes back in the error if every
    /// receiver has gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        match self.shared.send(message, &mut Deadline::Never) {
            Ok(()) => Ok(()),
            Err(TrySendError::Disconnected(message) | TrySendError::Full(message)) => {
                Err(SendError(message))
            }
        }
    }

    /// Sends a message if there is room, or a receiver is waiting.
    #[inline]
    #[track_caller]
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        self.shared.send(message, &mut Deadline::Now)
    }

    /// Like [`send`](Self::send), but does not wait once the thread is cancelled or its deadline has passed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{sync::channel, thread};
    ///
    /// let (sender, _receiver) = channel::bounded(0);
    /// let outcome = thread::with_timeout(Duration::from_millis(1), || sender.send_cancellable(7));
    /// assert_eq!(outcome.unwrap_err().into_inner(), 7);
    /// ```
    #[track_caller]
    pub fn send_cancellable(&self, message: T) -> Result<(), SendCancelError<T>> {
        self.shared.send(message, &mut Deadline::Cancel).map_err(|error| match error {
            TrySendError::Full(message) => SendCancelError::Cancelled(message, why_cancelled()),
            TrySendError::Disconnected(message) => SendCancelError::Disconnected(message),
        })
    }

    /// Like [`send`](Self::send), but hands the message back after `timeout`.
    #[track_caller]
    pub fn send_timeout(&self, message: T, timeout: Duration) -> Result<(), SendTimeoutError<T>> {
        match self.shared.send(message, &mut Deadline::after(timeout)) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(message)) => Err(SendTimeoutError::Timeout(message)),
            Err(TrySendError::Disconnected(message)) => {
                Err(SendTimeoutError::Disconnected(message))
            }
        }
    }

    /// How many messages are in the buffer.
    #[track_caller]
    pub fn len(&self) -> usize {
        self.shared.len()
    }

    /// Whether the buffer is empty, as a rendezvous channel's always is.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many messages the buffer may hold, or `None` if there is no limit.
    pub fn capacity(&self) -> Option<usize> {
        self.shared.capacity()
    }

    #[doc(hidden)]
    pub fn __send_case<'a>(&'a self, slot: impl Outbox<'a, T>, enabled: bool) -> Case<'a, T> {
        Case::new(&self.shared.raw, Some(slot.into_cell()), enabled)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        shared.senders.fetch_add(1, Relaxed);
        Self { shared }
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        if self.shared.senders.fetch_sub(1, AcqRel) == 1 {
            // Only the last drop is a step of an exploration: no thread can observe the others.
            static CLOSE: StepKind = StepKind::new("drops the last sender of", "channel");
            step_in_drop(&CLOSE, &self.shared.raw);
            self.shared.raw.close();
        }
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

/// Why [`Sender::send_timeout`] failed, with the message that it did not send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendTimeoutError<T> {
    /// There was neither room nor a receiver in the time allowed.
    Timeout(T),
    /// Every receiver has gone.
    Disconnected(T),
}

impl<T> SendTimeoutError<T> {
    /// The message that was not sent.
    pub fn into_inner(self) -> T {
        match self {
            Self::Timeout(message) | Self::Disconnected(message) => message,
        }
    }
}

// By hand, so that `unwrap` works whatever the message is.
impl<T> fmt::Debug for SendTimeoutError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Timeout(_) => "Timeout(..)",
            Self::Disconnected(_) => "Disconnected(..)",
        })
    }
}

impl<T> fmt::Display for SendTimeoutError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Timeout(_) => "the channel stayed full until the send timed out",
            Self::Disconnected(_) => "the channel has no receivers left",
        })
    }
}

impl<T> Error for SendTimeoutError<T> {}
