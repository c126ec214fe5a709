//! The errors of a send or a receive that a cancel can end.

use std::error::Error;
use std::fmt;

use fescue_runtime::thread::CancelError;

/// Why [`Receiver::recv_cancellable`](super::Receiver::recv_cancellable) gave no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvCancelError {
    /// The thread is cancelled, or its deadline has passed.
    Cancelled(CancelError),
    /// The buffer is empty, and every sender has gone.
    Disconnected,
}

/// Why [`Sender::send_cancellable`](super::Sender::send_cancellable) failed, with the message that it did not send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendCancelError<T> {
    /// The thread is cancelled, or its deadline has passed.
    Cancelled(T, CancelError),
    /// Every receiver has gone.
    Disconnected(T),
}

impl<T> SendCancelError<T> {
    /// The message that was not sent.
    pub fn into_inner(self) -> T {
        match self {
            Self::Cancelled(message, _) | Self::Disconnected(message) => message,
        }
    }
}

impl fmt::Display for RecvCancelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled(reason) => reason.fmt(f),
            Self::Disconnected => f.write_str("the channel is empty and has no senders left"),
        }
    }
}

// By hand, so that `unwrap` works whatever the message is.
impl<T> fmt::Debug for SendCancelError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled(_, reason) => write!(f, "Cancelled(.., {reason:?})"),
            Self::Disconnected(_) => f.write_str("Disconnected(..)"),
        }
    }
}

impl<T> fmt::Display for SendCancelError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled(_, reason) => fmt::Display::fmt(reason, f),
            Self::Disconnected(_) => f.write_str("the channel has no receivers left"),
        }
    }
}

impl Error for RecvCancelError {}
impl<T> Error for SendCancelError<T> {}
