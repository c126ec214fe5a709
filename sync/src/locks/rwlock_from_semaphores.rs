//! A reader-writer lock from two semaphores.
//!
//! `room` is held by one writer or by the readers as a group: the first in takes it, and the last
//! out gives it back. So a writer is alone.

use fescue_runtime::explore::atomic::{AtomicU64, Ordering::Relaxed};

use super::BinarySemaphore;
use crate::raw::deadline::Deadline;
use crate::timed::timed_rwlock;

/// A lock for [`RwLock`](super::RwLock) that prefers readers: a steady stream of them starves
/// every writer.
///
/// `try_read` also fails while another reader is just entering or leaving.
#[derive(Debug)]
pub struct RwLockFromSemaphores {
    room: BinarySemaphore,
    mutex: BinarySemaphore,
    // Protected by `mutex`. At 64 bits, not even forgotten guards can overflow it.
    readers: AtomicU64,
}

impl RwLockFromSemaphores {
    const fn new() -> Self {
        Self {
            room: BinarySemaphore::new(true),
            mutex: BinarySemaphore::new(true),
            readers: AtomicU64::new(0),
        }
    }

    #[track_caller]
    fn start_read(&self, deadline: Deadline) -> bool {
        if !self.mutex.wait_until(deadline) {
            return false;
        }
        // The first reader waits for the writer while holding `mutex`, which holds back the rest.
        let entered = self.readers.load(Relaxed) > 0 || self.room.wait_until(deadline);
        if entered {
            self.readers.fetch_add(1, Relaxed);
        }
        self.mutex.post();
        entered
    }

    fn end_read(&self) {
        self.mutex.wait();
        if self.readers.fetch_sub(1, Relaxed) == 1 {
            self.room.post();
        }
        self.mutex.post();
    }

    #[track_caller]
    fn start_write(&self, deadline: Deadline) -> bool {
        self.room.wait_until(deadline)
    }

    fn end_write(&self) {
        self.room.post();
    }
}

timed_rwlock!(RwLockFromSemaphores);
