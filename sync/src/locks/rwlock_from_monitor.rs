//! A reader-writer lock as a monitor that counts who is active and who waits.
//!
//! An active writer is the only active thread. That is the monitor's invariant.

use crate::monitor::{Condition, Discipline, Monitor, MonitorGuard};
use crate::raw::deadline::Deadline;
use crate::timed::timed_rwlock;

const MAY_READ: Condition = Condition::named("may read");
const MAY_WRITE: Condition = Condition::named("may write");

/// A lock for [`RwLock`](super::RwLock) that prefers writers: while one waits, no new reader gets
/// in, however urgent. A steady stream of writers starves every reader.
#[derive(Debug)]
pub struct RwLockFromMonitor {
    monitor: Monitor<Counts>,
}

// At 64 bits, not even forgotten guards can overflow these.
#[derive(Debug)]
struct Counts {
    active_readers: u64,
    active_writers: u64,
    waiting_readers: u64,
    waiting_writers: u64,
}

impl Counts {
    const NOBODY: Self =
        Self { active_readers: 0, active_writers: 0, waiting_readers: 0, waiting_writers: 0 };

    fn reader_must_wait(&self) -> bool {
        self.active_writers + self.waiting_writers > 0
    }

    fn writer_must_wait(&self) -> bool {
        self.active_writers + self.active_readers > 0
    }

    fn writer_is_alone(&self) -> bool {
        self.active_writers == 0 || self.active_writers + self.active_readers == 1
    }
}

impl RwLockFromMonitor {
    const fn new() -> Self {
        let monitor = Monitor::new(Discipline::Mesa, Counts::NOBODY);
        Self { monitor: monitor.with_invariant(Counts::writer_is_alone) }
    }

    #[track_caller]
    fn start_read(&self, deadline: Deadline) -> bool {
        let mut counts = self.monitor.enter();
        counts.waiting_readers += 1;
        let entered = counts.wait_while_until(MAY_READ, deadline, Counts::reader_must_wait);
        counts.waiting_readers -= 1;
        if entered {
            counts.active_readers += 1;
        }
        entered
    }

    fn end_read(&self) {
        let mut counts = self.monitor.enter();
        counts.active_readers -= 1;
        wake_next(&mut counts);
    }

    #[track_caller]
    fn start_write(&self, deadline: Deadline) -> bool {
        let mut counts = self.monitor.enter();
        counts.waiting_writers += 1;
        let entered = counts.wait_while_until(MAY_WRITE, deadline, Counts::writer_must_wait);
        counts.waiting_writers -= 1;
        if entered {
            counts.active_writers += 1;
        } else {
            // Readers may have been waiting only because of us.
            wake_next(&mut counts);
        }
        entered
    }

    fn end_write(&self) {
        let mut counts = self.monitor.enter();
        counts.active_writers -= 1;
        wake_next(&mut counts);
    }
}

fn wake_next(counts: &mut MonitorGuard<'_, Counts>) {
    if counts.waiting_writers > 0 && !counts.writer_must_wait() {
        counts.signal(MAY_WRITE);
    } else if counts.waiting_readers > 0 && !counts.reader_must_wait() {
        counts.broadcast(MAY_READ);
    }
}

timed_rwlock!(RwLockFromMonitor);
