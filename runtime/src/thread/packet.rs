//! What a thread shares with its handle: the closure on the way in, the result on the way out.
//!
//! Both lie behind the task, in its allocation.

use std::any::Any;
use std::cell::UnsafeCell;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::atomic::Ordering;
use std::task::Waker;

use super::Result;
use super::join_state::{JoinState, Stage};
use super::scope_data::ScopeData;
use crate::task::{Task, TaskRef, step};
use crate::{scheduler, sys};

/// The start of every [`Packet`], whatever its closure.
#[repr(C)]
pub(super) struct JoinCell<T> {
    state: JoinState,
    waker: UnsafeCell<MaybeUninit<Waker>>,
    scope_data: Option<NonNull<ScopeData>>,
    result: UnsafeCell<MaybeUninit<Result<T>>>,
}

#[repr(C)]
pub(super) struct Packet<F, T> {
    join_cell: JoinCell<T>,
    closure: UnsafeCell<ManuallyDrop<F>>,
}

impl<F: FnOnce() -> T, T> Packet<F, T> {
    /// Counts a thread into `scope_data`, until the packet is run or discarded.
    #[inline]
    pub(super) fn new(closure: F, scope_data: Option<&ScopeData>) -> Packet<F, T> {
        scope_data.inspect(|scope_data| scope_data.enter());
        let join_cell = JoinCell {
            state: JoinState::new(),
            waker: UnsafeCell::new(MaybeUninit::uninit()),
            scope_data: scope_data.map(NonNull::from),
            result: UnsafeCell::new(MaybeUninit::uninit()),
        };
        Packet { join_cell, closure: UnsafeCell::new(ManuallyDrop::new(closure)) }
    }

    /// Runs the closure and passes on its result.
    ///
    /// # Safety
    /// `task` must be alive and hold such a packet, which is run or discarded only once, while
    /// all that it borrows is alive.
    #[inline]
    pub(super) unsafe fn run(task: NonNull<Task>) {
        // SAFETY: the closure and the result are ours until the swap; after it, the result is ours
        // only if the handle is gone.
        unsafe {
            let packet: &Packet<F, T> = TaskRef::payload(task).as_ref();
            let call = || ManuallyDrop::take(&mut *packet.closure.get())();
            if let Err(payload) =
                (*packet.join_cell.result.get()).write(catch_unwind(AssertUnwindSafe(call)))
            {
                report_panic(&**payload);
            }
            let before = packet.join_cell.state.end(Stage::Returned);
            if before == Stage::Awaited {
                wake(packet.join_cell.take_waker());
            } else if before == Stage::Detached {
                packet.join_cell.drop_result();
                // No joiner will run next, so let another thread of the scope do so.
                if let Some(scope_data) = packet.join_cell.scope_data {
                    scheduler::run_next_of_scope(scope_data.addr().get());
                }
            }
            if let Some(scope_data) = packet.join_cell.scope_data {
                task.as_ref().scope.store(0, Ordering::Relaxed);
                task.as_ref().cancellation.leave();
                ScopeData::leave(scope_data);
            }
        }
    }

    /// Drops the closure of a thread that could not be started.
    ///
    /// # Safety
    /// `task` must be alive and hold such a packet, which has not been run and never will be.
    pub(super) unsafe fn discard(task: NonNull<Task>) {
        // SAFETY: no thread has the closure. The caller of `spawn` is itself inside the scope, so
        // the scope lasts until the closure is dropped.
        unsafe {
            let packet: &Packet<F, T> = TaskRef::payload(task).as_ref();
            if let Some(scope_data) = packet.join_cell.scope_data {
                ScopeData::leave(scope_data);
            }
            ManuallyDrop::drop(&mut *packet.closure.get());
        }
    }
}

/// An executor's panic must not keep the thread from leaving its scope.
#[inline(never)]
fn wake(waker: Waker) {
    sys::ignoring_panic(|| waker.wake());
}

#[cold]
fn report_panic(payload: &(dyn Any + Send)) {
    step::with(|hook| hook.panicked(payload));
}

/// A packet's alignment decides where it lies, and the handle does not know the closure's. So it
/// keeps a pointer to the join cell.
impl<T> JoinCell<T> {
    #[inline]
    pub(super) fn has_result(&self) -> bool {
        self.state.has_result()
    }

    /// # Safety
    /// The state must have given the waker to the caller.
    unsafe fn take_waker(&self) -> Waker {
        // SAFETY: it has been written, and nobody else reads it.
        unsafe { (*self.waker.get()).assume_init_read() }
    }

    /// Has the thread call `waker` when it returns. False if it has returned.
    ///
    /// # Safety
    /// Only the handle may call this.
    pub(super) unsafe fn wake_on_return(&self, waker: Waker) -> bool {
        // SAFETY: the state calls these only while the place is ours, and the first only if it is filled.
        unsafe {
            self.state
                .leave_waker(|| drop(self.take_waker()), || _ = (*self.waker.get()).write(waker))
        }
    }

    /// # Safety
    /// Only the handle may call this or [`JoinCell::detach`], once, and this only when the thread has
    /// returned or ended.
    #[inline]
    pub(super) unsafe fn take_result(&self) -> Result<T> {
        assert!(self.has_result(), "the thread ended without returning, as by pthread_exit");
        // SAFETY: the thread has written it, and has left it to the handle.
        unsafe { (*self.result.get()).assume_init_read() }
    }

    /// # Safety
    /// Only the handle may call this, once, and only if it has not taken the result.
    #[inline]
    pub(super) unsafe fn detach(&self) {
        // SAFETY: in each case the state has given it to the handle.
        unsafe {
            match self.state.end(Stage::Detached) {
                Stage::Returned => self.drop_result(),
                Stage::Awaited => drop(self.take_waker()),
                Stage::Running | Stage::Detached => {}
            }
        }
    }

    /// # Safety
    /// The result must have been written, and be the caller's to drop. The caller must be the
    /// thread or its handle.
    unsafe fn drop_result(&self) {
        // SAFETY: the result has been written, and nobody else reads it.
        let result = unsafe { (*self.result.get()).assume_init_read() };
        if let Some(scope_data) = self.scope_data.filter(|_| result.is_err()) {
            // SAFETY: a scoped thread and its handle exist only inside their scope.
            unsafe { scope_data.as_ref() }.note_panic();
        }
        if let Err(_payload) = catch_unwind(AssertUnwindSafe(|| drop(result))) {
            sys::write_to_stderr(
                b"fatal runtime error: a thread's result panicked when it was dropped\n",
            );
            std::process::abort();
        }
    }
}
