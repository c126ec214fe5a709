//! Ticks: the signal by which the monitor ends a turn, and the handler's decision on it.
//!
//! Each tick is aimed at one turn, and is sent only through the worker's gate. The handler never
//! switches: it makes the thread call the trampoline, or notes that the tick is owed.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use libc::c_int;

use super::UNFORKED;
use super::rank::Turn;
use super::switch::{give_way, give_way_if_allowed};
use super::worker::Worker;
use crate::context::{Interrupted, preemption_room, prepare_trampoline};
use crate::local::{Local, NoPreempt, Pinned};
use crate::spin_lock::wait_until;
use crate::sys::{raw, signals};
use crate::tls::glibc;

/// Marks a signal as a tick, in a field that nobody else fills in.
const COOKIE: c_int = 0x0fe5_c0e0;

/// A thread inside libc may hold one of its locks, so it is spared this often in one turn. Then
/// the tick is taken anyway, or a loop around `memcpy` could keep its worker for ever.
const REFUSALS_IN_LIBC: u8 = 2;

const OPEN: u8 = 0;
const SENDING: u8 = 1;
/// A tick may be pending. It may also have arrived, or been merged with the program's own signal.
const SENT: u8 = 2;
const SHUT: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tick {
    /// Preempt the running thread.
    Ordinary,
    /// Preempt the thread if it sleeps in a system call, since no spare can be had to stand in.
    OutOfCall,
}

/// What the handler made of the last tick.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It has not arrived, or could not be taken there.
    Pending,
    Taken,
    /// Worth trying again at once.
    InLibc,
    /// The user has asked for the thread to be left alone.
    Hinted,
}

pub(super) struct TickGate {
    state: AtomicU8,
    /// Whether the last tick has yet to reach the handler.
    is_unanswered: AtomicBool,
    aim: AtomicU64,
    kind: AtomicU8,
    refusals: AtomicU8,
    verdict: AtomicU8,
}

impl TickGate {
    pub(super) fn new() -> TickGate {
        let [state, kind, refusals, verdict] = [OPEN, 0, 0, 0].map(AtomicU8::new);
        TickGate {
            state,
            is_unanswered: AtomicBool::new(false),
            aim: AtomicU64::new(0),
            kind,
            refusals,
            verdict,
        }
    }

    /// For a new worker: a tick may have been lost with the last one's OS thread.
    pub(super) fn reset(&self) {
        self.is_unanswered.store(false, Relaxed);
        self.state.store(OPEN, Release);
    }

    #[inline]
    pub(super) fn open(&self) {
        if self.state.load(Relaxed) == SHUT {
            self.reset();
        }
    }

    pub(super) fn verdict(&self) -> Verdict {
        [Verdict::Pending, Verdict::Taken, Verdict::InLibc, Verdict::Hinted]
            [usize::from(self.verdict.load(Relaxed))]
    }

    /// Sends a tick aimed at `turn`. If the gate is shut, the worker takes it on opening the gate.
    pub(super) fn send(&self, kind: Tick, turn: Turn, os_thread: c_int, signal: c_int) {
        // Ordinary signals merge while they are pending; real-time ones would pile up.
        if signal >= libc::SIGRTMIN() && self.is_unanswered.load(Relaxed) {
            return;
        }
        if self.aim.swap(turn.count(), Relaxed) != turn.count() {
            self.refusals.store(0, Relaxed);
        }
        self.kind.store(kind as u8, Relaxed);
        self.verdict.store(Verdict::Pending as u8, Relaxed);
        let pass = |state: u8| -> Option<u8> { (state != SHUT).then_some(SENDING) };
        if self.state.fetch_update(AcqRel, Relaxed, pass).is_ok() {
            self.is_unanswered.store(true, Relaxed);
            if !signals::send(os_thread, signal, COOKIE) {
                self.is_unanswered.store(false, Relaxed);
            }
            self.state.store(SENT, Release);
        }
    }

    fn is_aimed_at(&self, turn: Turn) -> bool {
        self.aim.load(Relaxed) == turn.count()
    }
}

/// The worker under a signal handler, or under a pinned thread.
fn pinned_worker(_: &Pinned) -> Option<&Worker> {
    // SAFETY: the thread stays on its worker while it is pinned.
    unsafe { Local::get().worker.load(Relaxed).cast::<Worker>().as_ref() }
}

/// Whether the signal that `info` describes is a tick.
pub(crate) fn is_tick(info: &libc::siginfo_t) -> bool {
    // With its queue of signals full, the kernel delivers a signal but blanks its description.
    // SAFETY: a signal with that code has a sender field.
    let is_blank = info.si_code == libc::SI_USER && unsafe { info.si_pid() } == 0;
    let awaits_tick = |worker: &Worker| worker.station.gate.is_unanswered.load(Relaxed);
    (info.si_code == libc::SI_QUEUE && info.si_errno == COOKIE)
        || (is_blank && pinned_worker(&Pinned::new()).is_some_and(awaits_tick))
}

/// Handles a tick. The caller is the signal's handler, and `interrupted` is what it interrupted.
pub(crate) fn on_tick(mut interrupted: Interrupted<'_>) {
    let may_switch = super::can_switch();
    let pinned = Pinned::new();
    let Some(worker) = pinned_worker(&pinned) else { return };
    let gate = &worker.station.gate;
    gate.is_unanswered.store(false, Relaxed);
    if gate.is_aimed_at(worker.station.turn()) {
        let verdict = judge(gate, may_switch, &interrupted);
        gate.verdict.store(verdict as u8, Relaxed);
        if verdict == Verdict::Taken {
            // Released by `preempted`. Until then no other tick can divert the thread again.
            Local::get().in_runtime.raise();
            // SAFETY: `judge` has seen the room, and that this handler is on another stack.
            unsafe { interrupted.divert() };
        } else if verdict == Verdict::InLibc {
            worker.scheduler.pager.ring();
        }
    }
}

fn judge(gate: &TickGate, may_switch: bool, interrupted: &Interrupted<'_>) -> Verdict {
    let local = Local::get();
    let can_divert = may_switch
        && local.task().is_some_and(|task| {
            // SAFETY: it is the interrupted thread's own task.
            let frames = unsafe { task.as_ref() }.green.slot().frames();
            let handler_frame = std::ptr::from_ref(interrupted.0) as usize;
            (frames.start + preemption_room()..frames.end).contains(&interrupted.stack_pointer())
                && !frames.contains(&handler_frame)
        });
    if gate.kind.load(Relaxed) == Tick::OutOfCall as u8 {
        // A timed wait is not restarted but fails, and libc then waits again.
        let was_waiting = interrupted.restarting_call().is_some() || interrupted.broke_a_call();
        return if can_divert && was_waiting { Verdict::Taken } else { Verdict::Pending };
    }
    let is_hinted = local.hints.get() > 0;
    if is_hinted || !can_divert {
        if local.task().is_some() {
            local.owe(give_way_if_allowed);
        }
        return if is_hinted { Verdict::Hinted } else { Verdict::Pending };
    }
    let refusals = gate.refusals.load(Relaxed);
    if refusals < REFUSALS_IN_LIBC && glibc().has_code_at(interrupted.instruction()) {
        gate.refusals.store(refusals + 1, Relaxed);
        return Verdict::InLibc;
    }
    Verdict::Taken
}

pub(super) fn prepare() {
    extern "C" fn preempted() {
        give_way(&mut NoPreempt::adopt());
    }
    prepare_trampoline(preempted);
}

/// Keeps ticks away from a call that a signal would make fail, or that would inherit one.
pub(crate) struct NoTicks {
    pinned: Option<Pinned>,
    /// False inside another such guard, which a signal handler may have interrupted.
    has_shut: bool,
}

impl NoTicks {
    /// Costs nothing much on an OS thread.
    #[inline]
    pub(crate) fn if_on_worker() -> Option<NoTicks> {
        (!Local::get().worker.load(Relaxed).is_null()).then(NoTicks::new).flatten()
    }

    /// A child of `vfork` shares our memory but gets no ticks, and would never drop the guard.
    pub(crate) fn before_exec() -> Option<NoTicks> {
        let is_own = |worker: &Worker| raw::thread_id() == worker.station.os_thread.load(Relaxed);
        let is_worker = pinned_worker(&Pinned::new()).is_some_and(is_own);
        is_worker.then(NoTicks::new).flatten()
    }

    fn new() -> Option<NoTicks> {
        let pinned = Pinned::new();
        let worker = pinned_worker(&pinned).filter(|_| UNFORKED.0.load(Relaxed))?;
        let shut = |state: u8| -> Option<u8> { (state != SENDING).then_some(SHUT) };
        let mut before = Err(SENDING);
        wait_until(|| {
            before = worker.station.gate.state.fetch_update(AcqRel, Acquire, shut);
            before.is_ok()
        });
        if before == Ok(SENT) {
            // A tick that is still pending arrives on the way out of this call.
            signals::set_mask(signals::unblock(signals::bit(worker.scheduler.settings.signal)));
        }
        Some(NoTicks { has_shut: before != Ok(SHUT), pinned: Some(pinned) })
    }
}

impl Drop for NoTicks {
    fn drop(&mut self) {
        if let Some(pinned) = self.pinned.take()
            && let Some(worker) = pinned_worker(&pinned).filter(|_| self.has_shut)
        {
            let gate = &worker.station.gate;
            gate.open();
            // Or a loop around such a call would keep its worker.
            if super::is_green() && gate.is_aimed_at(worker.station.turn()) {
                Local::get().owe(give_way_if_allowed);
            }
        }
        Local::get().settle();
    }
}

/// For a signal handler on a worker: the thread pointer of the worker's own OS thread.
pub(crate) fn home_thread_pointer() -> Option<usize> {
    pinned_worker(&Pinned::new()).map(|worker| worker.home.thread_pointer())
}
