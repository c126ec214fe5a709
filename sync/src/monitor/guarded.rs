//! A monitor's data, and the guard through which it is reached.
//!
//! Whenever user code can touch a guard, that guard's thread is the one inside. Every method that
//! lets another thread in borrows the guard mutably, so no reference to the data lives across it.

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use fescue_runtime::thread;

use super::{Condition, Discipline, raw::RawMonitor};
use crate::raw::deadline::Deadline;
use crate::wait_queue::Ticket;

/// Data that one thread at a time may use, with conditions to wait for.
///
/// A thread that panics inside leaves the monitor, which is not poisoned. A thread that enters a
/// monitor that it is already inside waits for ever. See the [module](super) for an example.
pub struct Monitor<T> {
    raw: RawMonitor,
    invariant: Option<fn(&T) -> bool>,
    data: UnsafeCell<T>,
}

// SAFETY: `raw` lets one thread at a time reach `data`, which amounts to sending it.
unsafe impl<T: Send> Sync for Monitor<T> {}

impl<T> Monitor<T> {
    /// A monitor around `value`, with nobody inside.
    pub const fn new(discipline: Discipline, value: T) -> Self {
        Self { raw: RawMonitor::new(discipline), invariant: None, data: UnsafeCell::new(value) }
    }

    /// Sets what must be true of the data whenever another thread could come in.
    ///
    /// Debug builds check it on leaving, at each wait, and at each signal under Hoare. The thread
    /// that broke it panics.
    #[must_use]
    pub const fn with_invariant(mut self, invariant: fn(&T) -> bool) -> Self {
        self.invariant = Some(invariant);
        self
    }

    /// Waits until the calling thread is the one inside.
    #[track_caller]
    pub fn enter(&self) -> MonitorGuard<'_, T> {
        self.enter_until(Deadline::Never).expect("a wait without a deadline ends only inside")
    }

    /// Enters if that takes no waiting.
    #[track_caller]
    pub fn try_enter(&self) -> Option<MonitorGuard<'_, T>> {
        self.enter_until(Deadline::Now)
    }

    /// Like [`enter`](Self::enter), but gives up once `timeout` has passed.
    #[track_caller]
    pub fn enter_timeout(&self, timeout: Duration) -> Option<MonitorGuard<'_, T>> {
        self.enter_until(Deadline::from_now(timeout))
    }

    /// The data, without entering: the borrow proves that nobody else can.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }

    /// Gives up the monitor for its data.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }

    #[track_caller]
    fn enter_until(&self, deadline: Deadline) -> Option<MonitorGuard<'_, T>> {
        let seniority = self.raw.enter(deadline)?;
        let inside = LeaveOnDrop(&self.raw);
        Some(MonitorGuard { monitor: self, seniority, inside, lends: PhantomData })
    }
}

impl<T> fmt::Debug for Monitor<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").field("discipline", &self.raw.discipline).finish_non_exhaustive()
    }
}

/// Proof of being inside a [`Monitor`], and the way to its data. Dropping it leaves.
#[must_use = "the monitor is left as soon as the guard is dropped"]
pub struct MonitorGuard<'a, T> {
    monitor: &'a Monitor<T>,
    seniority: Ticket,
    inside: LeaveOnDrop<'a>,
    // Not `Send`, since a deadlock report takes the thread that entered for the one that will leave.
    lends: PhantomData<(&'a mut T, *const ())>,
}

// SAFETY: a shared guard gives out only `&T`, and counts waiters under the monitor's internal lock.
unsafe impl<T: Sync> Sync for MonitorGuard<'_, T> {}

/// Leaves when dropped. As a field of the guard, it does so even if the guard's own drop panics.
struct LeaveOnDrop<'a>(&'a RawMonitor);

impl Drop for LeaveOnDrop<'_> {
    fn drop(&mut self) {
        // SAFETY: this is made only on entering, and is dropped with the only guard of the data.
        unsafe { self.0.leave() };
    }
}

impl<T> MonitorGuard<'_, T> {
    /// Leaves the monitor until `condition` is signalled. It never returns without a signal.
    #[track_caller]
    pub fn wait(&mut self, condition: Condition) {
        self.wait_until(condition, Deadline::Never);
    }

    /// Like [`wait`](Self::wait), but returns false if `timeout` passed with no signal.
    ///
    /// Either way the thread is inside again, which may take longer than `timeout`.
    #[track_caller]
    pub fn wait_timeout(&mut self, condition: Condition, timeout: Duration) -> bool {
        self.wait_until(condition, Deadline::from_now(timeout))
    }

    /// Waits on `condition` for as long as `blocked` is true of the data.
    #[track_caller]
    pub fn wait_while(&mut self, condition: Condition, blocked: impl FnMut(&T) -> bool) {
        self.wait_while_until(condition, Deadline::Never, blocked);
    }

    /// Like [`wait_while`](Self::wait_while), but returns false if still blocked after `timeout`.
    #[track_caller]
    #[must_use]
    pub fn wait_while_timeout(
        &mut self,
        condition: Condition,
        timeout: Duration,
        blocked: impl FnMut(&T) -> bool,
    ) -> bool {
        self.wait_while_until(condition, Deadline::from_now(timeout), blocked)
    }

    /// Resumes one thread that waits on `condition`, as the [`Discipline`] directs.
    ///
    /// If there is none it returns false, and the signal is forgotten.
    #[track_caller]
    pub fn signal(&mut self, condition: Condition) -> bool {
        self.check_before_signal(condition);
        // SAFETY: this guard's thread is inside, and `&mut self` rules out references to the data.
        unsafe { self.inside.0.signal(condition) }
    }

    /// Signals, one by one, each thread now waiting on `condition`, and returns their number.
    ///
    /// Even under Hoare they must test again, since an earlier one may have changed the data.
    #[track_caller]
    pub fn broadcast(&mut self, condition: Condition) -> usize {
        self.check_before_signal(condition);
        // SAFETY: this guard's thread is inside, and `&mut self` rules out references to the data.
        unsafe { self.inside.0.broadcast(condition) }
    }

    /// How many threads wait on `condition` and have not been signalled.
    #[track_caller]
    pub fn waiters(&self, condition: Condition) -> usize {
        self.inside.0.waiters(condition)
    }

    #[track_caller]
    pub(crate) fn wait_while_until(
        &mut self,
        condition: Condition,
        deadline: Deadline,
        mut blocked: impl FnMut(&T) -> bool,
    ) -> bool {
        while blocked(self) {
            if deadline.has_passed() {
                return false;
            }
            self.wait_until(condition, deadline);
        }
        true
    }

    #[track_caller]
    fn wait_until(&mut self, condition: Condition, deadline: Deadline) -> bool {
        self.check(format_args!("waiting on '{}'", condition.name()));
        // SAFETY: this guard's thread is inside, and `&mut self` rules out references to the data.
        unsafe { self.inside.0.wait(condition, self.seniority, deadline) }
    }

    #[track_caller]
    fn check_before_signal(&self, condition: Condition) {
        if self.inside.0.discipline == Discipline::Hoare {
            self.check(format_args!("signalling '{}'", condition.name()));
        }
    }

    #[inline]
    #[track_caller]
    fn check(&self, step: fmt::Arguments<'_>) {
        // A second panic would abort the program.
        if cfg!(debug_assertions)
            && let Some(invariant) = self.monitor.invariant
            && !thread::panicking()
        {
            assert!(invariant(self), "the monitor's invariant is false; restore it before {step}");
        }
    }
}

impl<T> Deref for MonitorGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this guard is the one inside, and cannot leave while it is borrowed.
        unsafe { &*self.monitor.data.get() }
    }
}

impl<T> DerefMut for MonitorGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the guard is borrowed exclusively.
        unsafe { &mut *self.monitor.data.get() }
    }
}

impl<T> Drop for MonitorGuard<'_, T> {
    fn drop(&mut self) {
        self.check(format_args!("leaving"));
    }
}

impl<T: fmt::Debug> fmt::Debug for MonitorGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
