//! The signal by which the monitor ends a run, and its handler.
//!
//! The handler never switches. It makes the thread call the scheduler once the handler has returned,
//! or leaves the preemption pending until the thread is out of the runtime.

mod block;
mod state;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::current::can_switch;
use super::leave::{self, preempt_if_allowed};
use super::remote::Remote;
use super::run::Run;
use super::switch::SwitchGuard;
use super::worker::Worker;
use super::{Scheduler, lock_holder};
use crate::arch::{self, Interrupted, preemption_room};
use crate::sys::{self, signals};
use crate::task::thread_stack::{self, ThreadStack};
use crate::task::{Local, NoPreempt, Pinned};
use crate::tls::glibc;
use crate::tuning::REFUSALS_IN_LIBC;

pub(crate) use self::block::PreemptSignalBlock;
pub(super) use self::state::{Outcome, PreemptState, Request};

/// Marks a signal as ours. It is no address, and no likely number.
const COOKIE: usize = 0x0fe5_c0e0_0fe5_c0e0;

impl Scheduler {
    /// Asks for the thread on `worker` to be preempted, if it is still in `run`.
    pub(super) fn request_preemption(&self, request: Request, worker: &Remote, run: Run) {
        let signal = self.config.signal;
        if self.config.preemption && worker.run() == run {
            let send = || signals::send(worker.os_thread(), signal, COOKIE);
            worker.preempt.request(request, run.number(), signal >= libc::SIGRTMIN(), send);
        }
    }

    /// Ends a system call of a sleeping worker's, by a signal that requests nothing.
    pub(super) fn interrupt_sleep(&self, worker: &Remote) {
        signals::send(worker.os_thread(), self.config.signal, COOKIE);
    }
}

/// Whether the signal that `info` describes is the monitor's.
pub(crate) fn is_preempt_request(info: &libc::siginfo_t) -> bool {
    // With its queue of signals full, the kernel delivers a signal but blanks its description.
    // SAFETY: a signal with that code has a sender field.
    let is_blank = info.si_code == libc::SI_USER && unsafe { info.si_pid() } == 0;
    let expects_one = || {
        Worker::under_pinned(&Pinned::new())
            .is_some_and(|worker| worker.remote.preempt.is_in_flight())
    };
    // SAFETY: a signal with that code has a value.
    let has_cookie =
        info.si_code == libc::SI_QUEUE && unsafe { info.si_value() }.sival_ptr.addr() == COOKIE;
    has_cookie || (is_blank && expects_one())
}

/// Handles the monitor's signal.
///
/// # Safety
/// The caller must be that signal's handler, and `interrupted` what the kernel passed to it.
pub(crate) unsafe fn on_preempt_request(mut interrupted: Interrupted<'_>) {
    let may_switch = can_switch();
    let pinned = Pinned::new();
    let Some(worker) = Worker::under_pinned(&pinned) else { return };
    let state = &worker.remote.preempt;
    let Some(request) = state.receive(worker.remote.run().number()) else { return };
    let can_inject = may_switch
        && has_room(&interrupted)
        && interrupted.obstacle().inspect(|reason| warn_once(reason)).is_none();
    let outcome = decide(request, state, can_inject, &interrupted);
    state.set_outcome(outcome);
    if outcome == Outcome::Preempted {
        // `preempted` takes this guard over. Until then no other signal can inject a second call.
        std::mem::forget(NoPreempt::new());
        // One that sleeps in a system call more likely waits for a lock than holds one.
        let is_in_libc =
            request != Request::InSystemCall && glibc().has_code_at(interrupted.instruction());
        Local::get().may_hold_libc_lock.store(is_in_libc, Relaxed);
        // SAFETY: `has_room` has seen the room, and that this handler is on another stack. There is no obstacle.
        unsafe { interrupted.inject_call() };
    } else if outcome == Outcome::InLibc {
        worker.scheduler.monitor.wake();
    }
}

fn warn_once(reason: &str) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if !HAS_WARNED.swap(true, Relaxed) {
        let remedy = "; if that lasts long, do it inside thread::blocking\n";
        for part in ["fescue: a thread cannot be preempted while ", reason, remedy] {
            sys::write_to_stderr(part.as_bytes());
        }
    }
}

/// Whether the thread is on its own stack with room to be preempted, and the handler is not.
fn has_room(interrupted: &Interrupted<'_>) -> bool {
    thread_stack::with_own(ThreadStack::frames).is_some_and(|frames| {
        (frames.start + preemption_room()..frames.end).contains(&interrupted.stack_pointer())
            && !frames.contains(&interrupted.address())
    })
}

fn decide(
    request: Request,
    state: &PreemptState,
    can_inject: bool,
    interrupted: &Interrupted<'_>,
) -> Outcome {
    if request == Request::InSystemCall {
        // A timed wait is not restarted but fails, and libc then waits again.
        let was_waiting = interrupted.restarting_call().is_some() || interrupted.broke_a_call();
        return if can_inject && was_waiting { Outcome::Preempted } else { Outcome::Pending };
    }
    let local = Local::get();
    if local.has_hint() || !can_inject {
        if local.task().is_some() {
            local.set_pending(preempt_if_allowed);
        }
        return if local.has_hint() { Outcome::Hinted } else { Outcome::Pending };
    }
    if glibc().has_code_at(interrupted.instruction()) && state.try_refuse(REFUSALS_IN_LIBC) {
        return Outcome::InLibc;
    }
    Outcome::Preempted
}

/// Readies the process for preemption. Called once.
pub(crate) fn prepare() {
    extern "C" fn preempted() {
        // SAFETY: only the handler makes a thread call this, after it has forgotten one guard.
        let guard = unsafe { NoPreempt::adopt() };
        let preempt = |guard| leave::preempt(SwitchGuard::of(guard));
        if guard.local().may_hold_libc_lock.load(Relaxed) {
            lock_holder::while_in_libc(guard, preempt);
        } else {
            preempt(guard);
        }
    }
    arch::prepare_injection(preempted);
}

/// For a signal handler on a worker: the thread pointer of the worker's own OS thread.
pub(crate) fn worker_thread_pointer() -> Option<usize> {
    Worker::under_pinned(&Pinned::new()).map(|worker| worker.thread_pointer)
}
