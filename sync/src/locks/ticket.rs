//! The ticket lock. The holder is the thread whose ticket equals `serving`.
//!
//! `next - serving` counts the holder and the waiters. Both counters may wrap.

use std::hint::spin_loop;

use fescue_runtime::explore::atomic::{AtomicUsize, Ordering};
use lock_api::{GuardSend, RawMutex};

use crate::timed::timed_mutex;

/// Spins until its number comes up, and so serves threads strictly in order of arrival.
///
/// With more threads than workers that order is costly: while the next waiter is preempted,
/// everyone behind it spins through a whole slice.
///
/// A ticket cannot be given back, so a wait with a timeout takes none. It gets the lock only at a
/// moment when nobody holds it or waits.
#[derive(Debug)]
pub struct TicketLock {
    next: AtomicUsize,
    serving: AtomicUsize,
}

// SAFETY: no two waiters have the same ticket, and only the holder advances `serving`.
unsafe impl RawMutex for TicketLock {
    const INIT: Self = Self { next: AtomicUsize::new(0), serving: AtomicUsize::new(0) };
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        let ticket = self.next.fetch_add(1, Ordering::Relaxed);
        while self.serving.load(Ordering::Acquire) != ticket {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        let ticket = self.serving.load(Ordering::Acquire);
        let after = ticket.wrapping_add(1);
        self.next.compare_exchange(ticket, after, Ordering::Relaxed, Ordering::Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        let mine = self.serving.load(Ordering::Relaxed);
        self.serving.store(mine.wrapping_add(1), Ordering::Release);
    }
}

timed_mutex!(TicketLock, polls with spin_loop);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::locks::Mutex;
    use fescue_runtime::thread;

    // This is here, and not with the other locks' tests, because only `next` shows who has arrived.
    #[test]
    fn tickets_are_served_in_order_of_arrival_across_the_wrap() {
        testkit::on_each_runtime(|| {
            let start = usize::MAX - 2;
            let raw = TicketLock { next: start.into(), serving: start.into() };
            let served = Mutex::from_raw(raw, Vec::new());
            // SAFETY: the raw lock is only read.
            let next = unsafe { &served.raw().next };
            thread::scope(|s| {
                let _held = served.lock();
                for i in 0..5 {
                    let (served, before) = (&served, next.load(Ordering::Relaxed));
                    s.spawn(move || served.lock().push(i));
                    while next.load(Ordering::Relaxed) == before {
                        thread::yield_now();
                    }
                }
            });
            assert_eq!(served.into_inner(), [0, 1, 2, 3, 4]);
        });
    }
}
