//! What ends a thread's cancellable waits: a cancel, of the thread or of a scope around it, or a deadline.

mod error;
#[cfg(green)]
mod plain_call;
mod tree;

use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use self::tree::{Links, Node};
use super::{Event, Local, NoPreempt, step};
use crate::sync::SpinLock;
use crate::sys::process::Process;
use crate::sys::{self, NEVER, Nanos};

pub use self::error::CancelError;
#[cfg(green)]
pub(crate) use self::plain_call::{interruptibly, is_socket_or_pipe, with_real_deadline};

static LINKS: Links = SpinLock::new(());
/// Until there is one, a thread that ends need not look for a cancel among its ancestors.
static HAS_CANCELLED: AtomicBool = AtomicBool::new(false);

/// A wait that is under way. Its thread needs its node's lock to leave it.
enum Wait {
    Event(NonNull<Event>),
    #[cfg(green)]
    Call(plain_call::Call),
}

// SAFETY: an event is `Sync`.
unsafe impl Send for Wait {}

/// What the calling thread has asked for itself.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) deadline: Nanos,
    /// Neither a cancel nor its scope's deadline counts.
    pub(crate) is_shielded: bool,
}

thread_local!(static LIMITS: Cell<Limits> = const { Cell::new(Limits { deadline: NEVER, is_shielded: false }) });

/// Runs `f` with the calling thread's limits as `change` makes them.
pub(crate) fn with_limits<T>(change: impl FnOnce(Limits) -> Limits, f: impl FnOnce() -> T) -> T {
    struct Restore(Limits);
    impl Drop for Restore {
        fn drop(&mut self) {
            LIMITS.set(self.0);
        }
    }
    // A thread without a task is taken to have no limits.
    super::own_task();
    let _restore = Restore(LIMITS.replace(change(LIMITS.get())));
    f()
}

pub(crate) fn shielded<T>(f: impl FnOnce() -> T) -> T {
    with_limits(|_| Limits { deadline: NEVER, is_shielded: true }, f)
}

/// A thread's or a scope's place in the tree.
#[repr(C)]
pub(crate) struct Cancellation {
    node: Node<Wait>,
    /// A scope's, for its threads.
    deadline: Nanos,
    /// Whose threads the links and the wait stand for.
    process: AtomicU32,
    /// It is below a shield, so a cancel of the runtime passes it over.
    is_shielded: bool,
}

impl Cancellation {
    /// # Safety
    /// `parent` must be null, or outlast the call of [`Cancellation::leave`]. Once it has been used, this
    /// must stay in place until then.
    #[inline]
    pub(crate) unsafe fn new(parent: *const Cancellation) -> Cancellation {
        // SAFETY: the node is the first field, and the caller vouches for the rest.
        let (node, parent) = unsafe { (Node::new(parent.cast()), parent.as_ref()) };
        Cancellation {
            node,
            deadline: NEVER,
            process: AtomicU32::new(Process::current().0),
            is_shielded: parent.inspect(|one| one.claim()).is_some_and(|one| one.is_shielded),
        }
    }

    #[inline]
    fn parent(&self) -> Option<&Cancellation> {
        // SAFETY: a node's parent is the first field of such a struct, which outlasts it.
        unsafe { self.node.parent().cast::<Cancellation>().as_ref() }
    }

    #[inline]
    fn is_in_this_process(&self) -> bool {
        Process(self.process.load(Acquire)).is_current()
    }

    /// Lets a forked child go on with a scope that the parent opened.
    #[inline]
    fn claim(&self) {
        if !self.is_in_this_process() {
            self.claim_with_ancestors();
        }
    }

    #[cold]
    fn claim_with_ancestors(&self) {
        let guard = NoPreempt::new();
        let _links = LINKS.lock(&guard);
        let from_here = || std::iter::successors(Some(self), |one| one.parent());
        // From the top down, so that whoever finds one claimed may use its ancestors.
        while let Some(one) = from_here().filter(|one| !one.is_in_this_process()).last() {
            one.node.forget_others();
            // SAFETY: no thread of this process uses its wait before the store below.
            unsafe { one.node.wait.reset(None) };
            one.process.store(Process::current().0, Release);
        }
    }

    /// For a scope that the calling thread opens.
    ///
    /// # Safety
    /// The thread must call [`Cancellation::leave`] before it leaves the scope, and not move this meanwhile.
    #[inline]
    pub(crate) unsafe fn of_scope() -> Cancellation {
        super::with_own_task(|task| {
            let is_shielded = LIMITS.get().is_shielded;
            let parent = if is_shielded { ptr::null() } else { &raw const task.cancellation };
            // SAFETY: a thread outlasts its scopes.
            let new = unsafe { Cancellation::new(parent) };
            Cancellation { deadline: deadline(), is_shielded: is_shielded | new.is_shielded, ..new }
        })
    }

    /// # Safety
    /// Only its own thread may call it, once it has no scope or the scope has no thread.
    #[inline]
    pub(crate) unsafe fn leave(&self) {
        self.claim();
        // Without it, a signal handler's I/O could link the node just as it leaves.
        let guard = NoPreempt::new();
        // SAFETY: as the caller vouches.
        unsafe {
            if HAS_CANCELLED.load(Relaxed) {
                // This keeps an ancestor's mark, for the destructors of thread-locals.
                self.node.is_cancelled();
            }
            self.node.leave(|| LINKS.lock(&guard));
        }
    }

    /// For a thread that has not begun, in a runtime that is cancelled.
    #[inline]
    pub(crate) fn mark_with_runtime(&self) {
        if !self.is_shielded {
            self.node.mark();
        }
    }

    pub(crate) fn cancel_with_runtime(&self, interrupt: fn(&Event, &NoPreempt)) {
        if !self.is_shielded {
            self.cancel(interrupt);
        }
    }

    /// Cancels it and all below it. `interrupt` ends a wait on an event.
    pub(crate) fn cancel(&self, interrupt: fn(&Event, &NoPreempt)) {
        HAS_CANCELLED.store(true, Relaxed);
        if !self.is_in_this_process() {
            return self.node.mark();
        }
        let guard = NoPreempt::new();
        self.node.cancel(&LINKS, &guard, |wait| match wait {
            // SAFETY: its thread cannot leave the wait while we have its node's lock.
            Wait::Event(event) => interrupt(unsafe { event.as_ref() }, &guard),
            #[cfg(green)]
            Wait::Call(call) => call.cancel(),
        });
    }
}

/// # Safety
/// The caller must be the only thread of a forked child.
#[cfg(green)]
pub(crate) unsafe fn reset_in_child() {
    // SAFETY: there is no other thread.
    unsafe { LINKS.reset(()) };
    with_own(Cancellation::claim);
}

#[inline]
fn with_own<R>(use_it: impl FnOnce(&Cancellation) -> R) -> Option<R> {
    Local::get().with_task(|task| use_it(&task.cancellation))
}

/// Whether the calling thread is cancelled, and not shielded.
#[inline]
pub(crate) fn is_cancelled() -> bool {
    // SAFETY: only this thread has its node leave.
    !LIMITS.get().is_shielded && with_own(|own| unsafe { own.node.is_cancelled() }) == Some(true)
}

/// The earlier of the calling thread's own deadline and its scope's.
#[inline]
fn deadline() -> Nanos {
    let Limits { deadline, is_shielded } = LIMITS.get();
    with_own(|own| own.parent().map(|scope| scope.deadline))
        .flatten()
        .filter(|_| !is_shielded)
        .map_or(deadline, |other| other.min(deadline))
}

fn now() -> Nanos {
    step::virtual_time(0).unwrap_or_else(sys::now)
}

#[inline]
fn has_passed(deadline: Nanos) -> bool {
    deadline != NEVER && now() >= deadline
}

/// Why the calling thread's cancellable waits end, if they do.
#[inline]
pub fn cancel_reason() -> Option<CancelError> {
    if is_cancelled() {
        Some(CancelError::Cancelled)
    } else {
        has_passed(deadline()).then_some(CancelError::TimedOut)
    }
}

/// How long a wait may last.
#[derive(Clone, Copy)]
pub(crate) struct Until {
    pub(crate) deadline: Nanos,
    pub(crate) is_cancellable: bool,
}

impl From<Nanos> for Until {
    #[inline]
    fn from(deadline: Nanos) -> Until {
        Until { deadline, is_cancellable: false }
    }
}

impl Until {
    pub(crate) fn cancelled_or(deadline: Nanos) -> Until {
        Until { deadline, is_cancellable: true }
    }

    /// Has `park` wait on `event` until the deadline that it is given. True if the event is notified.
    #[inline]
    pub(crate) fn wait(self, event: &Event, mut park: impl FnMut(Nanos) -> bool) -> bool {
        if self.is_cancellable {
            wait_cancellably(event, self.deadline, &mut park)
        } else {
            park(self.deadline)
        }
    }
}

fn wait_cancellably(event: &Event, until: Nanos, park: &mut dyn FnMut(Nanos) -> bool) -> bool {
    let until = until.min(deadline());
    let registration =
        (!LIMITS.get().is_shielded).then(|| Registration::new(Wait::Event(event.into())));
    while !is_cancelled() && !has_passed(until) {
        if park(until) {
            return true;
        }
    }
    drop(registration);
    // This also undoes an interruption that came as the wait ended.
    event.finish_wait()
}

/// For an OS thread that sleeps on `event` in stages: whether it should stop.
pub(crate) fn ends_wait_on(event: &Event) -> bool {
    let is_on_it = |own: &Cancellation| matches!(*own.node.wait.lock(&NoPreempt::new()), Some(Wait::Event(one)) if one == event.into());
    is_cancelled() && with_own(is_on_it) == Some(true)
}

/// Shows the calling thread's wait to whoever cancels it.
struct Registration(NonNull<Cancellation>);

impl Registration {
    /// `None` if nobody can cancel the thread, or in a signal handler that has interrupted a wait or the runtime.
    fn new(wait: Wait) -> Option<Registration> {
        let guard = NoPreempt::new();
        let register = |own: &Cancellation| {
            // SAFETY: only this thread has its node leave.
            unsafe { own.node.link(&LINKS, &guard) };
            let mut slot = own.node.wait.lock(&guard);
            slot.is_none().then(|| (*slot = Some(wait), Registration(own.into())).1)
        };
        if guard.is_nested() { None } else { with_own(register)? }
    }

    fn with_slot<R>(&self, use_it: impl FnOnce(&mut Option<Wait>) -> R) -> R {
        // SAFETY: it is in the task of this thread, which is still in its wait.
        use_it(&mut unsafe { self.0.as_ref() }.node.wait.lock(&NoPreempt::new()))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.with_slot(Option::take);
    }
}
