//! Channels with any number of senders and receivers.
//!
//! Each message is received exactly once, in the order in which it was sent, or is handed back to
//! its sender in an error. That holds when a time-out races with it too. Blocked threads are served
//! most urgent first, and then in the order in which they came.
//!
//! When the last [`Sender`] is dropped, receivers drain the buffer and then get an error. When the
//! last [`Receiver`] is dropped, so are the buffered messages, and sending fails.
//!
//! ```
//! use fescue::{sync::channel, thread};
//!
//! let (jobs, queue) = channel::bounded(4);
//! let workers: Vec<_> = (0..3)
//!     .map(|_| {
//!         let queue = queue.clone();
//!         thread::spawn(move || queue.iter().sum::<u32>())
//!     })
//!     .collect();
//! (1..=100).for_each(|job| jobs.send(job).unwrap());
//! drop(jobs);
//! assert_eq!(workers.into_iter().map(|w| w.join().unwrap()).sum::<u32>(), 5050);
//! ```

mod cancellable;
mod receiver;
#[doc(hidden)]
pub mod selection;
mod sender;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use fescue_runtime::internal::{StepKind, record_attempt, step};

pub use cancellable::{RecvCancelError, SendCancelError};
pub use receiver::{IntoIter, Iter, Receiver, TryIter};
pub use sender::{SendTimeoutError, Sender};
#[doc(no_inline)]
pub use std::sync::mpsc::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};

use crate::operation::Operation;
use crate::raw::channel::{RawChannel, UNBOUNDED};
use crate::raw::deadline::Deadline;
#[doc(inline)]
pub use crate::select;

/// The counts cannot overflow: each end also holds the `Arc`, whose own count is checked.
struct Shared<T> {
    raw: RawChannel<T>,
    senders: AtomicUsize,
    receivers: AtomicUsize,
}

static SEND: Operation =
    Operation::new("channel", ["sends on", "waits to send on", "tries to send on"]);
static RECEIVE: Operation =
    Operation::new("channel", ["receives from", "waits to receive from", "tries to receive from"]);
static MEASURE: StepKind = StepKind::read_only("reads the length of", "channel");

impl<T> Shared<T> {
    #[inline(always)]
    #[track_caller]
    fn send(&self, message: T, deadline: &mut Deadline) -> Result<(), TrySendError<T>> {
        let is_attempt = deadline.is_now();
        step(SEND.step_kind(*deadline), &self.raw);
        let result = self.raw.send(message, deadline);
        if is_attempt {
            record_attempt(result.is_ok());
        }
        result
    }

    #[inline(always)]
    #[track_caller]
    fn receive(&self, deadline: &mut Deadline) -> Result<T, TryRecvError> {
        let is_attempt = deadline.is_now();
        step(RECEIVE.step_kind(*deadline), &self.raw);
        let result = self.raw.receive(deadline);
        if is_attempt {
            record_attempt(result.is_ok());
        }
        result
    }

    #[track_caller]
    fn len(&self) -> usize {
        step(&MEASURE, &self.raw);
        self.raw.len()
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.raw.capacity()).filter(|capacity| *capacity != UNBOUNDED)
    }
}

/// Makes a channel that buffers up to `capacity` messages, and then makes senders wait. The buffer
/// grows as it is used, so a large capacity costs nothing in itself.
#[must_use]
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(Shared {
        raw: RawChannel::new(capacity),
        senders: AtomicUsize::new(1),
        receivers: AtomicUsize::new(1),
    });
    (Sender { shared: Arc::clone(&shared) }, Receiver { shared })
}

/// Makes a channel with no buffer, on which a send waits for a receive. It is `bounded(0)`.
#[must_use]
pub fn rendezvous<T>() -> (Sender<T>, Receiver<T>) {
    bounded(0)
}

/// Makes a channel on which sending never waits.
#[must_use]
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(UNBOUNDED)
}
