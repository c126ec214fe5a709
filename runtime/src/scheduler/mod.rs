//! The work-stealing scheduler of one runtime.
//!
//! Green threads switch straight to one another (`switch`), in the order that `pick` decides. A
//! worker with nothing to run goes home to its own loop (`worker`), steals (`search`), and sleeps
//! (`idle`). The `monitor` watches the rest: it ends slices (`preempt`), serves late timers, and has
//! a spare stand in for a worker that is blocked. `crew` starts and stops the OS threads.

mod crew;
mod hold;
mod idle;
mod monitor;
mod pager;
mod payoff;
mod pick;
mod poller;
mod postpone;
mod preempt;
mod queue;
mod rank;
mod ready;
mod ring;
mod search;
mod shared;
mod spawn;
mod station;
mod switch;
mod timers;
mod trace;
mod watch;
mod wheel;
mod worker;

use std::io;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

pub(crate) use crew::{
    Crew, Patrol, forget_staff, is_staff, staff_size, start_helper, start_staff,
};
pub(crate) use hold::{copy_stack, sight, sightings};
pub(crate) use pager::leave_to_monitor;
pub(crate) use poller::{Interest, wait_for_io};
pub(crate) use postpone::postpone;
pub(crate) use preempt::{NoTicks, home_thread_pointer, is_tick, on_tick};
pub(crate) use ready::{reprioritise, resume, run_next, run_next_of_scope};
pub(crate) use spawn::{begin_thread, finish_thread};
pub(crate) use switch::{suspend, yield_now};

use self::idle::{Idle, Status, Summons};
use self::pager::Pager;
use self::poller::Poller;
use self::shared::Shared;
use self::station::Station;
use self::timers::Timers;
use self::worker::Worker;
use crate::bell::Bell;
use crate::control::Batch;
use crate::local::{Local, NoPreempt};
use crate::settings::{Settings, processors};
use crate::slot::SizeClass;
use crate::sys::{NEVER, Nanos};
use crate::task::Task;

pub(crate) struct Scheduler {
    settings: Settings,
    default_stack: SizeClass,
    shared: Shared,
    idle: Idle,
    /// By worker index. A station outlives its worker, and serves the next one with that index.
    stations: Box<[OnceLock<Arc<Station>>]>,
    timers: Box<[Timers]>,
    poller: OnceLock<Poller>,
    pager: Pager,
    /// Whether a worker that queues a thread should wake another, which costs it microseconds. A worker
    /// that was woken to little purpose clears this, and leaves the waking to the monitor for a while.
    eager: AtomicBool,
    /// Set when a worker is found blocked: a preempted thread may hold what it waits for.
    suspects_holder: AtomicBool,
    /// The rank that was last served for that reason.
    rotation: AtomicUsize,
    outside: Outside,
    starter: Bell,
    has_warned: AtomicBool,
    /// Set by the starter when it has looked for deadlocks in a runtime that was idle.
    is_patrolled: AtomicBool,
    /// Set when the owner waits, on `closer`, for the last thread to finish.
    closing: AtomicBool,
    closer: Bell,
    stopping: AtomicBool,
}

/// What threads that are not this scheduler's write to.
#[repr(align(128))]
#[derive(Default)]
struct Outside {
    spawned: AtomicU64,
    /// How many are handing over a thread. That thread may finish before they are done, and the
    /// scheduler must not be freed under them.
    visitors: AtomicUsize,
}

impl Scheduler {
    fn new(settings: Settings) -> io::Result<Scheduler> {
        let capacity = settings.workers + settings.max_spares;
        Ok(Scheduler {
            default_stack: SizeClass::fitting(settings.stack_size)?,
            shared: Shared::new(),
            idle: Idle::new(settings.workers, capacity),
            stations: (0..capacity).map(|_| OnceLock::new()).collect(),
            timers: (0..settings.workers).map(|_| Timers::new()).collect(),
            poller: OnceLock::new(),
            pager: Pager::new(),
            eager: AtomicBool::new(true),
            suspects_holder: AtomicBool::new(false),
            rotation: AtomicUsize::new(0),
            outside: Outside::default(),
            starter: Bell::new(),
            has_warned: AtomicBool::new(false),
            is_patrolled: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            closer: Bell::new(),
            stopping: AtomicBool::new(false),
            settings,
        })
    }

    #[inline]
    fn address(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }

    #[inline]
    fn owns(&self, task: &Task) -> bool {
        task.green.scheduler.load(Ordering::Relaxed) == self.address()
    }

    fn station(&self, worker: usize) -> Option<&Station> {
        self.stations[worker].get().map(Arc::as_ref)
    }

    fn stations_that_are(&self, status: Status) -> impl Iterator<Item = (usize, &Station)> {
        (0..self.idle.extent())
            .filter(move |&worker| self.idle.status(worker) == status)
            .filter_map(|worker| Some((worker, self.station(worker)?)))
    }

    /// Sees to it that a worker looks for work. False if all that may run are busy.
    fn summon(&self, guard: &NoPreempt) -> bool {
        let summons = self.idle.summon(guard);
        if let Summons::Ring(worker) = summons {
            self.ring(worker);
        }
        summons != Summons::Unanswered
    }

    /// Ends the sleep of `worker`, wherever it sleeps.
    fn ring(&self, worker: usize) {
        self.station(worker).expect("a worker has a station").bell.ring();
        // Pairs with `Poller::listen`: either the worker sees why we ring, or we see it listen.
        std::sync::atomic::fence(Ordering::SeqCst);
        if let Some(poller) = self.poller.get() {
            poller.interrupt(worker);
        }
    }

    /// Whether there is work for one more worker.
    fn has_spare_work(&self) -> bool {
        self.shared.most_urgent().is_some()
            || self.stations_that_are(Status::Awake).any(|(_, s)| s.has_backlog())
    }

    fn earliest_timer(&self) -> Nanos {
        self.timers.iter().map(Timers::earliest).min().unwrap_or(NEVER)
    }

    fn fire_timers(&self, now: Nanos, guard: &NoPreempt) -> Batch {
        let mut due = Batch::new();
        self.timers.iter().for_each(|timers| timers.fire(now, &mut due, guard));
        due
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }
}

/// Whether the caller is a green thread.
#[inline]
pub(crate) fn is_green() -> bool {
    let local = Local::get();
    !local.worker.load(Ordering::Relaxed).is_null() && local.task().is_some()
}

/// Whether the caller is a green thread that may leave its worker just now.
#[inline]
pub(crate) fn can_switch() -> bool {
    let local = Local::get();
    // A worker's own loop is always in the runtime, so this leaves only green threads.
    !local.worker.load(Ordering::Relaxed).is_null()
        && local.may_switch()
        && UNFORKED.0.load(Ordering::Relaxed)
}

/// Calls `use_it` with the calling green thread's scheduler.
#[inline]
pub(crate) fn with_current<R>(use_it: impl FnOnce(Option<&Scheduler>) -> R) -> R {
    use_it(Local::get().task().filter(|_| is_green()).map(|task| {
        // SAFETY: a scheduler outlives its threads, and the reference ends with the call.
        unsafe { &*task.as_ref().green.scheduler.load(Ordering::Relaxed).cast() }
    }))
}

fn with_worker<R>(use_it: impl FnOnce(&Worker) -> R) -> Option<R> {
    Worker::current(&NoPreempt::new()).map(use_it)
}

pub(crate) fn worker_index() -> Option<usize> {
    with_worker(|worker| worker.index)
}

pub(crate) fn worker_count() -> usize {
    with_worker(|worker| worker.scheduler.settings.workers).unwrap_or_else(processors)
}

/// Whether another thread may be running just now. Threads that wait here are no reason to park
/// instead: they often want the same lock, and would each take its cache line in turn.
pub(crate) fn spinning_can_help() -> bool {
    let on_worker = |worker: &Worker| worker.scheduler.idle.awake() > 1;
    with_worker(on_worker).unwrap_or(true) && processors() > 1
}

/// A page to itself, which the kernel zeroes in a child even if no fork handler runs.
#[repr(align(4096))]
struct WipedOnFork(AtomicBool);

static UNFORKED: WipedOnFork = WipedOnFork(AtomicBool::new(false));

/// Readies the process for green threads. Called once.
pub(crate) fn prepare() {
    preempt::prepare();
    UNFORKED.0.store(true, Ordering::Relaxed);
    let page =
        [&raw const UNFORKED as usize, size_of::<WipedOnFork>(), libc::MADV_WIPEONFORK as usize];
    // SAFETY: nothing else is on that page. If the kernel refuses, `orphan` still covers `fork`.
    unsafe { crate::sys::raw::syscall(libc::SYS_madvise, page) };
}

static ORPHANED: AtomicBool = AtomicBool::new(false);

/// Whether this is a forked child of a process that had green threads. Its schedulers have no
/// workers, and their locks may be held for ever.
#[inline]
pub(crate) fn is_orphaned() -> bool {
    ORPHANED.load(Ordering::Relaxed)
}

pub(crate) fn refuse_if_orphaned() -> io::Result<()> {
    if is_orphaned() { Err(crate::settings::forked_error()) } else { Ok(()) }
}

/// In a forked child, makes the one thread that is left an ordinary OS thread.
pub(crate) fn orphan() {
    ORPHANED.store(true, Ordering::Relaxed);
    Local::get().worker.store(ptr::null_mut(), Ordering::Relaxed);
    Local::get().forgive();
}
