//! The lock of a kernel on one processor, which turns interrupts off around its wait queue.
//!
//! Here that is `without_preemption`, which is only a hint: other workers run on, and the runtime
//! may start another worker when one blocks. So the state is also behind a real flag.

use fescue_runtime::thread::without_preemption;
use lock_api::{GuardSend, Mutex, RawMutex};

use super::YieldLock;
use crate::raw::deadline::Deadline;
use crate::shim::waiting;
use crate::timed::timed_mutex;
use crate::wait_queue::{TicketCounter, WaitQueue, park_in_queue};

/// Holds off preemption while it works on its queue, though not during the critical section.
///
/// Waiters park. The lock is handed to the one that was most urgent when it arrived, and among
/// equals to the earliest. It is correct on any number of workers.
///
/// # Panics
///
/// A thread that has to wait panics if an announcement from its own `park::setpark` is outstanding.
/// The lock is left as it was.
#[derive(Debug)]
pub struct UniprocessorLock {
    state: Mutex<YieldLock, State>,
}

#[derive(Debug)]
struct State {
    waiting: WaitQueue,
    tickets: TicketCounter,
    busy: bool,
}

impl UniprocessorLock {
    fn acquire(&self, deadline: Deadline) -> bool {
        without_preemption(|| {
            let mut state = self.state.lock();
            if !state.busy {
                state.busy = true;
                true
            } else if deadline.has_passed() {
                false
            } else {
                let ticket = state.tickets.by_priority();
                let announced = state.waiting.join(ticket);
                park_in_queue(&mut state, |s| &mut s.waiting, ticket, announced, deadline)
            }
        })
    }
}

// SAFETY: the flag, not the hint, makes each step atomic. `busy` stays set across a hand-off.
unsafe impl RawMutex for UniprocessorLock {
    type GuardMarker = GuardSend;
    const INIT: Self = Self {
        state: Mutex::new(State {
            waiting: WaitQueue::new(),
            tickets: TicketCounter::new(),
            busy: false,
        }),
    };

    #[track_caller]
    fn lock(&self) {
        waiting("UniprocessorLock", self, || self.acquire(Deadline::Never));
    }

    fn try_lock(&self) -> bool {
        self.acquire(Deadline::Now)
    }

    unsafe fn unlock(&self) {
        without_preemption(|| {
            let mut state = self.state.lock();
            match state.waiting.pop_first() {
                Some(next) => next.unpark(),
                None => state.busy = false,
            }
        });
    }
}

timed_mutex!(UniprocessorLock);
