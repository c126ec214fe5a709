//! The mutex protocol: a running thread may overtake parked ones, until one of them starves.
//!
//! | Part of `state` | Meaning |
//! |---|---|
//! | `LOCKED` | Held, or on its way to a starving waiter. A free lock's state is zero. |
//! | `PARKED` | The next release must wake a thread parked on `state`. |
//! | the rest | How many waiters are starving. They park on `hand_off`. |
//!
//! While threads are parked on `state`, either `PARKED` is set or a woken thread is on its way to
//! set it. So a release wakes one thread and the releases after it take the fast path.
//!
//! Handing the lock off to every waiter would cost a switch for each acquisition, for ever: a
//! convoy. Here a waiter can find that it is starving only after a wake, and nobody is woken from
//! `state` while anybody starves, so each run of hand-offs ends.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::deadline::Deadline;
use super::spin::SpinWait;
use crate::shim::{self, AtomicU32, Instant, const_fn};
use crate::tuning::STARVATION_TIME;

const LOCKED: u32 = 1;
const PARKED: u32 = 2;
const ONE_STARVING: u32 = 4;

pub(crate) struct RawMutex {
    state: AtomicU32,
    /// One from when the lock is handed off until a starving waiter takes it.
    hand_off: AtomicU32,
}

impl RawMutex {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self { state: AtomicU32::new(0), hand_off: AtomicU32::new(0) }
        }
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> bool {
        self.state.compare_exchange(0, LOCKED, Acquire, Relaxed).is_ok()
    }

    /// Locks a mutex that is never held across a step of an exploration. Its holder cannot be a
    /// thread that the exploration has stopped, so the wait is a real one, and is not a step.
    #[inline]
    pub(crate) fn lock_internal(&self) {
        #[cold]
        fn contended(mutex: &RawMutex) {
            shim::outside_exploration(|| mutex.lock_contended(&mut Deadline::Never));
        }

        if !self.try_lock() {
            contended(self);
        }
    }

    #[inline]
    pub(crate) fn lock_until(&self, deadline: &mut Deadline) -> bool {
        self.try_lock() || self.lock_contended(deadline)
    }

    #[cold]
    pub(crate) fn lock_contended(&self, deadline: &mut Deadline) -> bool {
        if deadline.is_now() {
            return false;
        }
        let mut woken = false;
        let mut first_overtaken = None;
        let mut spin = SpinWait::new();
        loop {
            let state = self.state.load(Relaxed);
            if state == 0 {
                let held = if woken { LOCKED | PARKED } else { LOCKED };
                if self.state.compare_exchange(0, held, Acquire, Relaxed).is_ok() {
                    return true;
                }
                continue;
            }
            if state == LOCKED && spin.spin() {
                continue;
            }

            // Only a waiter that was woken and then overtaken reads the clock.
            let starving = woken && {
                let now = Instant::now();
                now.saturating_duration_since(*first_overtaken.get_or_insert(now))
                    >= STARVATION_TIME
            };
            let new_state = (state | PARKED) + if starving { ONE_STARVING } else { 0 };
            if new_state != state
                && self.state.compare_exchange(state, new_state, Relaxed, Relaxed).is_err()
            {
                continue;
            }
            if starving {
                return self.wait_for_hand_off(deadline);
            }
            if !deadline.wait(&self.state, new_state) {
                return false;
            }
            woken = true;
            spin = SpinWait::new();
        }
    }

    fn wait_for_hand_off(&self, deadline: &mut Deadline) -> bool {
        while self.hand_off.swap(0, Acquire) == 0 {
            if !deadline.wait(&self.hand_off, 0) {
                if self.remove_starving() {
                    return false;
                }
                // An unlock has already removed this thread from the count, so a hand-off is due.
                *deadline = Deadline::Never;
            }
        }
        true
    }

    /// Takes one from the count of starving waiters, unless it is zero.
    fn remove_starving(&self) -> bool {
        self.state.fetch_update(Relaxed, Relaxed, |state| state.checked_sub(ONE_STARVING)).is_ok()
    }

    /// # Safety
    ///
    /// The caller holds the lock.
    #[inline]
    pub(crate) unsafe fn unlock(&self) {
        if self.state.compare_exchange(LOCKED, 0, Release, Relaxed).is_err() {
            self.unlock_contended();
        }
    }

    #[cold]
    fn unlock_contended(&self) {
        loop {
            if self.state.compare_exchange(LOCKED | PARKED, 0, Release, Relaxed).is_ok() {
                shim::wake(&self.state, 1);
                return;
            }
            if self.remove_starving() {
                self.hand_off.swap(1, Release);
                shim::wake(&self.hand_off, 1);
                return;
            }
        }
    }
}
