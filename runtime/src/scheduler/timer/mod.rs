//! The deadlines of parked threads, in one wheel for each worker that may be awake.
//!
//! A worker adds to its own wheel, but anybody may fire any: a busy worker between switches, a
//! sleeping one at its deadline, and the monitor when all are busy. A timer lives on the stack of
//! its thread, which takes the wheel's lock once more before it lets the timer go.

mod shared;
mod wheel;

use std::ptr::{self, NonNull};

use self::shared::SharedWheel;
use self::wheel::{Timer, Wheel};
use super::switch::SwitchGuard;
use crate::sync::PreemptionOff;
use crate::sys::{self, Nanos};
use crate::task::{Batch, Event};
use crate::tuning::{LONGEST_SLACK, TIMERS_FIRED_AT_ONCE, WAIT_PER_SLACK};

#[repr(align(128))]
pub(super) struct Timers(SharedWheel<Wheel<NonNull<Event>>>);

/// Runs `wait`, during which `event` expires at `deadline`.
#[inline]
pub(super) fn with_timer(
    event: &Event,
    deadline: Nanos,
    guard: &mut SwitchGuard,
    wait: impl FnOnce(&mut SwitchGuard),
) {
    struct Cancel<'a>(&'a Timers, &'a Timer<NonNull<Event>>);
    impl Drop for Cancel<'_> {
        #[inline]
        fn drop(&mut self) {
            // SAFETY: the timer was inserted in this wheel. Preemption is still off.
            unsafe {
                self.0.change(&PreemptionOff::asserted(), |wheel| wheel.remove(self.1.into()))
            };
        }
    }
    let timer = Timer::new(deadline, NonNull::from(event));
    // SAFETY: the wheel belongs to the calling thread's scheduler, which outlives that thread.
    let timers = unsafe { &*ptr::from_ref(guard.worker().timers()) };
    let slack = || (deadline.saturating_sub(sys::now()) / WAIT_PER_SLACK).min(LONGEST_SLACK);
    // SAFETY: the timer is new, and it is removed before it or the event goes.
    timers.change(guard, |wheel| unsafe { wheel.insert(NonNull::from(&timer), slack) });
    let _cancel = Cancel(timers, &timer);
    wait(guard);
}

impl Timers {
    pub(super) fn new() -> Timers {
        Timers(SharedWheel::new(Wheel::new(sys::now())))
    }

    #[inline]
    pub(super) fn earliest(&self) -> Nanos {
        self.0.earliest()
    }

    pub(super) fn catch_up(&self, guard: &PreemptionOff) {
        self.0.catch_up(guard);
    }

    fn change(&self, guard: &PreemptionOff, change: impl FnOnce(&mut Wheel<NonNull<Event>>)) {
        self.0.change(guard, |wheel| {
            change(wheel);
            wheel.earliest()
        });
    }

    /// Adds the threads whose deadline has passed to `due`.
    pub(super) fn fire(&self, now: Nanos, due: &mut Batch, guard: &PreemptionOff) {
        if self.earliest() > now {
            return;
        }
        self.change(guard, |wheel| {
            for timer in std::iter::from_fn(|| wheel.pop_due(now)).take(TIMERS_FIRED_AT_ONCE) {
                // SAFETY: the thread needs the lock that we hold before it lets its timer or event go.
                if let Some(thread) = unsafe { timer.as_ref().value.as_ref() }.expire() {
                    due.push(thread);
                }
            }
        });
    }
}
