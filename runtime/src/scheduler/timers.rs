//! The deadlines of parked threads, in one wheel for each worker that may be awake.
//!
//! A worker adds to its own wheel, but anybody may fire any: a busy worker between switches, an
//! idle one when its alarm goes, and the monitor when all are busy. A timer lives on the stack of
//! its thread, which takes the wheel's lock once more before it lets the timer go.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};

use super::wheel::{Timer, Wheel};
use crate::control::{Batch, Runnable, State};
use crate::local::NoPreempt;
use crate::parker::Parker;
use crate::spin_lock::SpinLock;
use crate::sys::{self, NEVER, Nanos};
use crate::task::Task;

/// Bounds how long a wheel's lock is held; the rest fire at the next call.
const FIRED_AT_ONCE: usize = 128;

pub(super) struct Sleeper {
    pub(super) parker: NonNull<Parker>,
    pub(super) task: NonNull<Task>,
}

#[repr(align(128))]
pub(super) struct Timers {
    earliest: AtomicU64,
    wheel: SpinLock<Wheel<Sleeper>>,
}

impl Timers {
    pub(super) fn new() -> Timers {
        Timers { earliest: AtomicU64::new(NEVER), wheel: SpinLock::new(Wheel::new(sys::now())) }
    }

    #[inline]
    pub(super) fn earliest(&self) -> Nanos {
        self.earliest.load(Ordering::Relaxed)
    }

    fn change(&self, guard: &NoPreempt, change: impl FnOnce(&mut Wheel<Sleeper>)) {
        let wheel: &mut Wheel<Sleeper> = &mut self.wheel.lock(guard);
        change(wheel);
        self.earliest.store(wheel.earliest(), Ordering::Relaxed);
    }

    /// # Safety
    /// `timer` must name the calling thread and the parker that it is about to wait on, and both
    /// timer and parker must stay in place until [`Timers::cancel`].
    pub(super) unsafe fn start(&self, timer: &Timer<Sleeper>, guard: &NoPreempt) {
        // SAFETY: as the caller promised.
        self.change(guard, |wheel| unsafe { wheel.insert(timer.into()) });
    }

    /// # Safety
    /// `timer` must have been started here.
    pub(super) unsafe fn cancel(&self, timer: &Timer<Sleeper>, guard: &NoPreempt) {
        // SAFETY: as the caller promised.
        self.change(guard, |wheel| unsafe { wheel.remove(timer.into()) });
    }

    /// Adds the threads whose deadline has passed to `due`.
    pub(super) fn fire(&self, now: Nanos, due: &mut Batch, guard: &NoPreempt) {
        if self.earliest() > now {
            return;
        }
        self.change(guard, |wheel| {
            for timer in std::iter::from_fn(|| wheel.pop_due(now)).take(FIRED_AT_ONCE) {
                // SAFETY: the thread cannot get past `cancel` while we hold the lock, and if
                // `expire` says so, it is ours to resume.
                unsafe {
                    let Sleeper { parker, task } = timer.as_ref().value;
                    if parker.as_ref().expire() {
                        due.push(Runnable::new(task, State::Parked));
                    }
                }
            }
        });
    }
}
