//! Green threads, with the API and the meaning of [`std::thread`].
//!
//! Every function here also works on an OS thread. A thread spawned from a green thread joins that
//! thread's [`Runtime`](crate::Runtime); any other joins the default one, which starts on first use.
//!
//! ```
//! use fescue::thread;
//!
//! let workers: Vec<_> = (1..=1000u64).map(|n| thread::spawn(move || n * n)).collect();
//! let sum: u64 = workers.into_iter().map(|worker| worker.join().unwrap()).sum();
//! assert_eq!(sum, 333_833_500);
//! ```

#[cfg(green)]
pub(crate) mod adopted;
mod builder;
mod cancel;
#[cfg(green)]
mod entry;
mod join;
mod join_state;
pub(crate) mod launch;
mod packet;
mod scope;
mod scope_data;

use std::panic::Location;
use std::time::Duration;

use crate::park::block;
use crate::scheduler;
use crate::sys::{NEVER, Nanos};
use crate::task::step::{StepKind, YIELD, deadline_after, is_exploring, step_at};
use crate::task::wait_reason::{SLEEP, WaitKind, with_wait_reason};
use crate::task::{Event, Local, Task, with_own_task};

pub use std::thread::{AccessError, LocalKey, Result, available_parallelism, panicking};

pub use self::builder::Builder;
pub use self::cancel::{
    checkpoint, is_cancelled, shielded, sleep_cancellable, with_deadline, with_timeout,
};
pub use self::join::JoinHandle;
pub use self::scope::{Scope, ScopedJoinHandle, scope};
pub use crate::handle::{Thread, current};
pub use crate::task::cancel::CancelError;
pub use crate::task::{Priority, ThreadId};

/// Starts a green thread that runs `f`.
///
/// # Panics
/// If the thread cannot be made; [`Builder::spawn`] returns that error instead.
#[track_caller]
#[inline]
pub fn spawn<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    launch::expect_spawned(Builder::new().spawn(f))
}

/// Whether the caller is a green thread rather than an OS thread.
#[must_use]
#[inline]
pub fn is_green() -> bool {
    scheduler::is_green()
}

/// Lets other ready threads of the same or a higher priority run.
#[inline]
#[track_caller]
pub fn yield_now() {
    if is_exploring() {
        step_at(&YIELD, 0, Some(Location::caller()));
    } else if scheduler::can_switch() {
        scheduler::yield_now()
    } else {
        std::thread::yield_now()
    }
}

/// Parks the calling thread for at least `duration`.
#[track_caller]
pub fn sleep(duration: Duration) {
    static FALL_ASLEEP: StepKind = StepKind::read_only("", "");
    step_at(&FALL_ASLEEP, 0, Some(Location::caller()));
    with_wait_reason(&SLEEP, 0, None, Some(Location::caller()), || {
        block(&Event::new(), deadline_after(duration))
    });
}

/// [`sleep`] for that many milliseconds.
#[deprecated(note = "replaced by `thread::sleep`, as in std")]
#[track_caller]
pub fn sleep_ms(millis: u32) {
    sleep(Duration::from_millis(millis.into()));
}

/// Blocks until the calling thread's token is available, and takes it. See [`Thread::unpark`].
///
/// This token is fescue's own: [`std::thread::park`] works on a green thread too, with another.
#[inline]
#[track_caller]
pub fn park() {
    take_token(NEVER);
}

/// Like [`park`], for at most `duration`.
#[track_caller]
pub fn park_timeout(duration: Duration) {
    take_token(deadline_after(duration));
}

/// [`park_timeout`] for that many milliseconds.
#[deprecated(note = "replaced by `thread::park_timeout`, as in std")]
#[track_caller]
pub fn park_timeout_ms(millis: u32) {
    park_timeout(Duration::from_millis(millis.into()));
}

#[inline]
#[track_caller]
fn take_token(deadline: Nanos) {
    static PARK: StepKind = StepKind::new("parks", "").or("parks");
    static TOKEN: WaitKind = WaitKind::spurious("thread::park");
    step_at(&PARK, 0, Some(Location::caller()));
    let take = |task: &Task| block(&task.token, deadline) && task.token.reset();
    with_wait_reason(&TOKEN, 0, None, Some(Location::caller()), || with_own_task(take));
}

/// The payload that [`JoinHandle::join`] returns for a thread that called [`exit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exit;

/// Ends the calling thread by unwinding its stack, without a message.
///
/// Apart from its silence this is a panic, with all a panic's other effects: destructors see
/// [`panicking`] as true, held mutexes are poisoned, `catch_unwind` stops it, a [`scope()`] panics
/// unless the thread is joined by hand, and under `panic = "abort"` the process ends.
///
/// ```
/// use fescue::thread;
///
/// let outcome = thread::spawn(|| thread::exit()).join();
/// assert!(outcome.unwrap_err().is::<thread::Exit>());
/// ```
pub fn exit() -> ! {
    std::panic::resume_unwind(Box::new(Exit))
}

/// Runs `f`, which is going to block in the kernel, and has a spare worker take over at once.
///
/// fescue notices any blocked worker within about a millisecond, and knows the common calls, so this
/// is never needed. It saves other threads that wait, for a few microseconds of the caller's.
///
/// `f` runs on the calling thread, which has its OS thread to itself meanwhile: it is not preempted,
/// and its other waits block too. So each thread in such a call costs an OS thread, and one that
/// computes there competes with the workers. If [`max_spares`](crate::RuntimeBuilder::max_spares)
/// or the system allows no more spares, other threads wait until `f` returns. On an OS thread, this is
/// a plain call of `f`.
///
/// ```
/// use fescue::thread;
///
/// let lister = thread::spawn(|| thread::blocking(|| std::fs::read_dir(".").map(Iterator::count)));
/// assert!(lister.join().unwrap()? > 0);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    scheduler::blocking(f)
}

/// Runs `f`, and puts off the end of the calling thread's slice until it returns.
///
/// This is a hint, and **excludes nobody**: other workers go on running, `f` may park, and if it
/// blocks its worker a spare takes over. So even on one worker it does not replace a lock.
///
/// ```
/// # let lock = std::sync::Mutex::new(0);
/// // Nobody has to wait for a holder that was set aside in the middle.
/// fescue::thread::without_preemption(|| *lock.lock().unwrap() += 1);
/// ```
#[inline]
pub fn without_preemption<T>(f: impl FnOnce() -> T) -> T {
    Local::get().with_hint(f)
}
