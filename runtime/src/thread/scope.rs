//! Threads that may borrow, because their scope waits for them.

use std::fmt;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::launch::expect_spawned;
use super::scope_data::ScopeData;
use super::{Builder, JoinHandle, Result, Thread};
use crate::scheduler;
use crate::task::step::{StepKind, step};

/// Spawns threads that may borrow whatever outlives the call to [`scope`].
pub struct Scope<'scope, 'env: 'scope> {
    pub(super) scope_data: ScopeData,
    /// Both are invariant, or a thread could be given a borrow that ends before the scope does.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl std::panic::RefUnwindSafe for Scope<'_, '_> {}

/// Calls `f` with a [`Scope`], and then waits for every thread spawned in it.
///
/// # Panics
/// Once all have finished, if `f` panicked, or a thread did that was not joined by hand.
///
/// # Examples
/// ```
/// let mut halves = [[1, 2], [3, 4]];
/// fescue::thread::scope(|s| {
///     for half in &mut halves {
///         s.spawn(|| half.reverse());
///     }
/// });
/// assert_eq!(halves, [[2, 1], [4, 3]]);
/// ```
#[track_caller]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    // SAFETY: it is not moved, and nothing unwinds past the wait.
    let scope = Scope { scope_data: unsafe { ScopeData::new() }, lifetimes: PhantomData };
    let result = catch_unwind(AssertUnwindSafe(|| f(&scope)));
    scope.scope_data.leave_and_wait();
    match result {
        Err(payload) => resume_unwind(payload),
        Ok(_) if scope.scope_data.has_panic() => {
            panic!("a scoped thread panicked")
        }
        Ok(value) => value,
    }
}

impl<'scope> Scope<'scope, '_> {
    /// Starts a thread that the scope waits for.
    ///
    /// # Panics
    /// If the thread cannot be made; [`Builder::spawn_scoped`] returns that error instead.
    #[track_caller]
    #[inline]
    pub fn spawn<F, T>(&'scope self, f: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        expect_spawned(Builder::new().spawn_scoped(self, f))
    }

    /// [Cancels](Thread::cancel) the scope's threads, and any that it spawns later. The thread that
    /// opened the scope goes on.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fescue::thread;
    ///
    /// thread::scope(|s| {
    ///     let sleeper = s.spawn(|| thread::sleep_cancellable(Duration::MAX));
    ///     s.cancel();
    ///     assert!(sleeper.join().unwrap().is_err() && !thread::is_cancelled());
    /// });
    /// ```
    #[track_caller]
    pub fn cancel(&self) {
        static CANCEL: StepKind = StepKind::new("cancels", "scope");
        step(&CANCEL, &self.scope_data);
        self.scope_data.cancellation.cancel(scheduler::interrupt);
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}

/// The right to wait for a scoped thread and take its result.
pub struct ScopedJoinHandle<'scope, T>(JoinHandle<T>, InScope<'scope>);

/// Its destructor makes the compiler insist that the scope is alive when a handle is dropped.
struct InScope<'scope>(PhantomData<&'scope ScopeData>);

impl Drop for InScope<'_> {
    #[inline]
    fn drop(&mut self) {}
}

impl<T> ScopedJoinHandle<'_, T> {
    #[inline]
    pub(super) fn new(handle: JoinHandle<T>) -> Self {
        ScopedJoinHandle(handle, InScope(PhantomData))
    }

    /// The thread itself.
    #[must_use]
    pub fn thread(&self) -> &Thread {
        self.0.thread()
    }

    /// See [`JoinHandle::is_finished`].
    #[must_use]
    #[track_caller]
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// See [`JoinHandle::join`]. A panic that is taken here does not make the scope panic.
    #[inline]
    #[track_caller]
    pub fn join(self) -> Result<T> {
        self.0.join()
    }

    /// See [`JoinHandle::join_timeout`].
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> std::result::Result<Result<T>, Self> {
        self.0.join_timeout(timeout).map_err(ScopedJoinHandle::new)
    }
}

impl<T> Future for ScopedJoinHandle<'_, T> {
    type Output = Result<T>;

    #[track_caller]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(context)
    }
}

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedJoinHandle").finish_non_exhaustive()
    }
}
