//! The error of a cancellable wait.

use std::{error, fmt, io};

/// Why a wait has ended early. It converts to the [`io::Error`] that a socket call gives in that case.
///
/// ```
/// use std::{io, time::Duration};
/// use fescue::thread::{self, CancelError};
///
/// let error = thread::with_timeout(Duration::ZERO, thread::checkpoint).unwrap_err();
/// assert_eq!(error, CancelError::TimedOut);
/// assert_eq!(io::Error::from(error).kind(), io::ErrorKind::TimedOut);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CancelError {
    /// The thread has been [cancelled](crate::thread::Thread::cancel).
    Cancelled,
    /// The time of a [`with_timeout`](crate::thread::with_timeout) around it has passed.
    TimedOut,
}

impl CancelError {
    #[cfg(target_os = "linux")]
    pub(crate) fn number(self) -> libc::c_int {
        match self {
            CancelError::Cancelled => libc::ECANCELED,
            CancelError::TimedOut => libc::ETIMEDOUT,
        }
    }
}

impl fmt::Display for CancelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            CancelError::Cancelled => "the thread is cancelled",
            CancelError::TimedOut => "the thread's deadline has passed",
        })
    }
}

impl error::Error for CancelError {}

impl From<CancelError> for io::Error {
    fn from(error: CancelError) -> io::Error {
        #[cfg(target_os = "linux")]
        return io::Error::from_raw_os_error(error.number());
        #[cfg(not(target_os = "linux"))]
        match error {
            CancelError::Cancelled => io::Error::other(error),
            CancelError::TimedOut => io::Error::new(io::ErrorKind::TimedOut, error),
        }
    }
}
