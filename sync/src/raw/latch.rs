//! The lock around the primitives' own state, which is held for nanoseconds. It is released by a
//! plain store, and so costs one atomic instruction where a mutex costs two.
//!
//! Exclusion rests on `held` alone. Threads that cannot get it queue on a mutex, and the first of
//! them raises `sleeping` and parks. A release stores and then loads with no fence between, so it
//! can miss a flag raised in those few nanoseconds. The sleeper is then woken by the next release,
//! or by its own alarm.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::mutex::RawMutex;
use super::spin::Spin;
use crate::shim::{self, AtomicU32, const_fn};

pub(crate) struct Latch {
    held: AtomicU32,
    sleeping: AtomicU32,
    contenders: RawMutex,
}

impl Latch {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self {
                held: AtomicU32::new(0),
                sleeping: AtomicU32::new(0),
                contenders: RawMutex::new(),
            }
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.held.compare_exchange(0, 1, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub(crate) fn lock(&self) {
        if !self.try_lock() {
            self.lock_contended();
        }
    }

    #[cold]
    fn lock_contended(&self) {
        let mut spin = Spin::new();
        while spin.once() {
            if self.held.load(Relaxed) == 0 && self.try_lock() {
                return;
            }
        }
        // An exploration never switches under a latch, so its holder is outside any.
        shim::outside_exploration(|| self.lock_in_turn());
    }

    fn lock_in_turn(&self) {
        self.contenders.lock();
        while !self.try_lock() {
            self.sleeping.swap(1, Relaxed);
            shim::wait_for_unfenced_store(&self.sleeping, || self.held.load(Relaxed) == 0);
        }
        // SAFETY: taken just above.
        unsafe { self.contenders.unlock() };
    }

    /// # Safety
    ///
    /// The caller holds the latch.
    #[inline]
    pub(crate) unsafe fn unlock(&self) {
        self.held.store(0, Release);
        shim::unfenced();
        if self.sleeping.load(Relaxed) != 0 {
            self.wake_sleeper();
        }
    }

    #[cold]
    fn wake_sleeper(&self) {
        self.sleeping.swap(0, Release);
        shim::wake(&self.sleeping, 1);
    }
}
