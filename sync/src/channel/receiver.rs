//! The receiving end of a channel, and its iterators. The last one to be dropped closes the channel
//! and drops what is in it, which may include the channel's own senders.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Duration;

use fescue_runtime::internal::{StepKind, step_in_drop};

use super::selection::Case;
use super::{RecvCancelError, RecvError, RecvTimeoutError, Shared, TryRecvError};
use crate::operation::why_cancelled;
use crate::raw::deadline::Deadline;

/// The receiving end of a [channel](super). Clone it or share it to divide the messages among many
/// threads.
pub struct Receiver<T> {
    pub(super) shared: Arc<Shared<T>>,
}

impl<T> Receiver<T> {
    /// Waits for a message. It fails once the buffer is empty and every sender has gone.
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.shared.receive(&mut Deadline::Never).or(Err(RecvError))
    }

    /// Takes a message if one is buffered, or a sender is waiting.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.shared.receive(&mut Deadline::Now)
    }

    /// Like [`recv`](Self::recv), but gives up after `timeout`.
    #[track_caller]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        match self.shared.receive(&mut Deadline::after(timeout)) {
            Ok(message) => Ok(message),
            Err(TryRecvError::Empty) => Err(RecvTimeoutError::Timeout),
            Err(TryRecvError::Disconnected) => Err(RecvTimeoutError::Disconnected),
        }
    }

    /// Like [`recv`](Self::recv), but does not wait once the thread is cancelled or its deadline has passed.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::{sync::channel, thread};
    ///
    /// let (_sender, receiver) = channel::unbounded::<u8>();
    /// assert!(thread::with_timeout(Duration::from_millis(1), || receiver.recv_cancellable()).is_err());
    /// ```
    #[track_caller]
    pub fn recv_cancellable(&self) -> Result<T, RecvCancelError> {
        self.shared.receive(&mut Deadline::Cancel).map_err(|error| match error {
            TryRecvError::Empty => RecvCancelError::Cancelled(why_cancelled()),
            TryRecvError::Disconnected => RecvCancelError::Disconnected,
        })
    }

    /// Waits for one message after another, until every sender has gone.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter { receiver: self }
    }

    /// Takes messages for as long as that needs no waiting.
    pub fn try_iter(&self) -> TryIter<'_, T> {
        TryIter { receiver: self }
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
    pub fn __recv_case(&self, enabled: bool) -> Case<'_, T> {
        Case::new(&self.shared.raw, None, enabled)
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        shared.receivers.fetch_add(1, Relaxed);
        Self { shared }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        if self.shared.receivers.fetch_sub(1, AcqRel) == 1 {
            // Only the last drop is a step of an exploration: no thread can observe the others.
            static CLOSE: StepKind = StepKind::new("drops the last receiver of", "channel");
            step_in_drop(&CLOSE, &self.shared.raw);
            self.shared.raw.close();
            self.shared.raw.discard();
        }
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}

/// The iterator of [`Receiver::iter`].
#[derive(Debug)]
pub struct Iter<'a, T> {
    receiver: &'a Receiver<T>,
}

/// The iterator of [`Receiver::try_iter`].
#[derive(Debug)]
pub struct TryIter<'a, T> {
    receiver: &'a Receiver<T>,
}

/// Like [`Iter`], but it owns the receiver.
#[derive(Debug)]
pub struct IntoIter<T> {
    receiver: Receiver<T>,
}

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        self.receiver.recv().ok()
    }
}

impl<T> Iterator for TryIter<'_, T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        self.receiver.try_recv().ok()
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        self.receiver.recv().ok()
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
        IntoIter { receiver: self }
    }
}
