//! The work-stealing scheduler of one runtime.
//!
//! | To follow | Read |
//! |---|---|
//! | a spawn | `spawn`, then `enqueue` |
//! | a park or a yield | `leave`, which asks `policy` who is next, then `switch` |
//! | a wake-up | `enqueue`; from a timer, a descriptor or outside, also `admission` and `woken` |
//! | the end of a slice | `slice` |
//! | a preemption | `monitor`, `preempt`, then `leave` |
//! | a call that blocks its worker | `blocking`, or `monitor` if nobody said so; then `pool` |
//! | a worker with nothing to run | `worker`, `steal`, then `idle` |

mod admission;
mod blocking;
mod current;
mod defer;
mod enqueue;
mod idle;
mod leave;
mod level;
mod lock_holder;
mod monitor;
mod outside_spawns;
mod policy;
mod poller;
mod pool;
mod preempt;
mod queue;
mod remote;
mod run;
mod sleep;
mod slice;
mod spawn;
mod steal;
mod steal_backoff;
mod suspend;
mod switch;
mod timer;
mod trace;
mod woken;
mod worker;
mod worker_table;

use std::io;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use self::admission::Admitted;
use self::idle::{Idle, Wake};
use self::lock_holder::LockHolders;
use self::monitor::{Inbox, MonitorSleeper};
use self::poller::ListedPoller;
use self::pool::PoolState;
use self::queue::{GlobalQueue, LockedQueue};
use self::remote::{NOBODY, Remote};
use self::timer::Timers;
use self::worker_table::{WorkerSet, WorkerTable};
use crate::config::Config;
use crate::stack::SizeClass;
use crate::sync::PreemptionOff;
use crate::sys::epoll::Epoll;
use crate::sys::process::Process;
use crate::sys::{NEVER, Nanos};
use crate::task::{Batch, Local, Task};
use crate::tuning::BATCH;

pub(crate) use self::blocking::{blocking, has_blocked_lately};
pub(crate) use self::current::{
    can_be_preempted, can_switch, is_green, spinning_can_help, with_current, with_random_pool,
    worker_count, worker_index,
};
pub(crate) use self::defer::defer;
pub(crate) use self::enqueue::{
    interrupt, notify, on_priority_change, run_next, run_next_of_scope,
};
pub(crate) use self::leave::{park, yield_now, yield_to};
pub(crate) use self::poller::{Interest, wait_for_io, without_nesting};
pub(crate) use self::pool::{
    DeadlockCheck, Pool, is_runtime_thread, runtime_thread_count, start_background_thread,
};
pub(crate) use self::preempt::{
    PreemptSignalBlock, is_preempt_request, on_preempt_request, prepare, worker_thread_pointer,
};
pub(crate) use self::spawn::{begin_thread, detach, finish_thread};
pub(crate) use self::suspend::{StackCopy, snapshot_of, snapshots};

pub(crate) struct Scheduler {
    config: Config,
    process: Process,
    default_stack: SizeClass,
    global: GlobalQueue,
    admitted: Admitted,
    idle: Idle,
    /// By worker index. Each outlives its worker, and serves the next one with that index.
    remotes: WorkerTable<OnceLock<Box<Remote>>>,
    /// Blocked workers that may still be running, or have threads in their queues.
    unconfirmed: WorkerSet,
    /// Set at a hand-off, and counted down by the monitor.
    recent_blocking: AtomicU8,
    /// Whether new threads begin cancelled.
    pub(crate) is_cancelled: AtomicBool,
    /// Whether a spare sleeps with no time to exit at.
    has_needed_spares: AtomicBool,
    timers: Box<[Timers]>,
    epoll: Arc<Epoll>,
    poller: OnceLock<ListedPoller>,
    monitor: Inbox<MonitorSleeper>,
    lock_holders: LockHolders,
    external: External,
    pool: PoolState,
}

/// What threads that are not this scheduler's write to.
#[repr(align(128))]
#[derive(Default)]
struct External {
    spawned: AtomicU64,
    /// How many are queueing a thread just now. That thread may finish before they are done, and
    /// the scheduler must not be freed under them.
    in_flight: AtomicUsize,
}

impl Scheduler {
    fn new(config: Config) -> io::Result<Scheduler> {
        Ok(Scheduler {
            default_stack: SizeClass::fitting(config.stack_size)?,
            process: Process::current(),
            global: GlobalQueue::new(),
            admitted: Admitted::default(),
            idle: Idle::new(config.workers),
            remotes: WorkerTable::default(),
            unconfirmed: WorkerSet::default(),
            recent_blocking: AtomicU8::new(0),
            is_cancelled: AtomicBool::new(false),
            has_needed_spares: AtomicBool::new(false),
            timers: (0..config.workers).map(|_| Timers::new()).collect(),
            epoll: Arc::default(),
            poller: OnceLock::new(),
            monitor: Inbox::new(MonitorSleeper::new()),
            lock_holders: LockHolders::new(),
            external: External::default(),
            pool: PoolState::default(),
            config,
        })
    }

    /// False in a forked child.
    #[inline]
    pub(crate) fn is_in_this_process(&self) -> bool {
        self.process.is_current()
    }

    #[inline]
    fn owns(&self, task: &Task) -> bool {
        task.green.scheduler() == ptr::from_ref(self).cast()
    }

    fn remote(&self, worker: usize) -> Option<&Remote> {
        self.remotes.at(worker).get().map(Box::as_ref)
    }

    fn awake_workers(&self) -> impl Iterator<Item = &Remote> + Clone {
        self.idle.awake_workers().filter_map(|worker| self.remote(worker))
    }

    /// Sees to it that a worker searches for work. False if all that may run are busy.
    fn wake_idle_worker(&self, guard: &PreemptionOff) -> bool {
        self.wake_helper(NOBODY, guard)
    }

    /// The same, for the sake of the threads that worker `helped` has queued.
    fn wake_helper(&self, helped: usize, guard: &PreemptionOff) -> bool {
        let wake = self.idle.choose_worker(guard);
        if let Wake::Worker(worker) = wake {
            self.remote(worker).inspect(|remote| remote.helps.store(helped, Relaxed));
            self.wake_worker(worker);
        }
        wake != Wake::NoneIdle
    }

    /// Ends the sleep of `worker`, whether that is on its event or in the poller.
    fn wake_worker(&self, worker: usize) {
        self.remote(worker).expect("the worker has been started").wake.wake_os_thread();
        self.interrupt_poller(worker);
    }

    /// How many threads one worker takes from a global queue at a time.
    fn share_of(&self, queue: &LockedQueue) -> usize {
        queue.len().div_ceil(self.idle.target() as usize).min(BATCH)
    }

    /// Whether there is work for one more worker.
    fn has_surplus_work(&self) -> bool {
        self.global.most_urgent().is_some()
            || self.awake_workers().any(|worker| worker.queue.has_backlog())
    }

    /// The timers that `worker` adds to. A spare shares those of another.
    #[inline]
    fn timers_of(&self, worker: usize) -> &Timers {
        self.timers.get(worker).unwrap_or_else(|| &self.timers[worker % self.timers.len()])
    }

    fn earliest_timer(&self) -> Nanos {
        self.timers.iter().map(Timers::earliest).min().unwrap_or(NEVER)
    }

    fn fire_timers(&self, now: Nanos, guard: &PreemptionOff) -> Batch {
        let mut due = Batch::new();
        self.timers.iter().for_each(|timers| timers.fire(now, &mut due, guard));
        due
    }
}

/// In a forked child, makes the one thread that is left an ordinary OS thread.
///
/// # Safety
/// No other thread may exist.
pub(crate) unsafe fn reset_in_child() {
    // SAFETY: there is no other thread.
    unsafe {
        pool::reset_teardown();
        poller::forget_pollers();
    }
    pool::forget_runtime_threads();
    defer::forget_all();
    suspend::forget_inspectors();
    // SAFETY: null is always allowed.
    unsafe { Local::get().set_worker(ptr::null()) };
    Local::get().clear_pending();
}
