//! The scheduler's share in the birth and the end of a green thread.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering};

use super::rank::Rank;
use super::switch::{Reason, switch, yield_now};
use super::worker::Worker;
use super::{Scheduler, can_switch, refuse_if_orphaned, with_worker};
use crate::control::{Runnable, State};
use crate::lane::{self, Count, OUTSIDE};
use crate::local::{Local, NoPreempt};
use crate::slot::{self, SizeClass, Vacancy};
use crate::sys::{self, Nanos, raw};
use crate::task::TaskRef;

/// With this many threads yet to begin, a spawner that finds no vacant slot lets them run first.
/// Short threads then hand their slots back, and a slot is some fifty times dearer than a spawn.
const CROWD: usize = 128;

/// How long an OS thread waits for such a crowd to run.
const CROWD_WAIT: Nanos = 100_000;

impl Scheduler {
    /// Secures a slot for a thread. This is the only step of a spawn that can fail.
    #[inline]
    pub(crate) fn reserve(&self, stack_size: Option<usize>) -> io::Result<Vacancy> {
        refuse_if_orphaned()?;
        let class = stack_size.map_or(Ok(self.default_stack), SizeClass::fitting)?;
        match take_vacancy(class) {
            Some(vacancy) => vacancy.clean(),
            None => self.reserve_slowly(class),
        }
    }

    #[cold]
    fn reserve_slowly(&self, class: SizeClass) -> io::Result<Vacancy> {
        let crowd = self.shared.arrivals.len();
        if with_worker(|worker| worker.station.nursery.len() >= CROWD) == Some(true) {
            if can_switch() && Local::get().hints.get() == 0 {
                yield_now();
            }
        } else if crowd > 0 && crowd.is_multiple_of(CROWD) && !can_switch() {
            sys::futex_wait(&AtomicU32::new(0), 0, sys::now() + CROWD_WAIT);
        }
        take_vacancy(class).map_or_else(|| Vacancy::make(class), Vacancy::clean)
    }

    /// Starts the thread of `task` in `main`.
    ///
    /// # Safety
    /// `task` must be new. `main` must call [`begin_thread`] first and [`finish_thread`] last.
    #[inline]
    pub(crate) unsafe fn launch(
        &self,
        vacancy: Vacancy,
        task: TaskRef,
        main: unsafe extern "C" fn() -> !,
    ) {
        task.green.context.begin_in(main);
        task.green.scheduler.store(self.address(), Ordering::Relaxed);
        // SAFETY: nobody else knows the task, and the slot is about to keep it alive.
        let thread = unsafe { Runnable::new(task.as_ptr(), State::Unborn) };
        let guard = NoPreempt::new();
        let last_tenant = vacancy.let_to(task, &guard);
        if lane::is_tracing() {
            super::trace::spawn(&thread, &guard);
        }
        match Worker::current(&guard) {
            Some(worker) if worker.can_keep(&thread) => {
                worker.lane.count(Count::Spawns);
                worker.station.spawned.raise();
                worker.station.nursery.extend([thread], worker.station.ring.pushed(), &guard);
                worker.offer_work();
            }
            _ => self.launch_shared(thread, &guard),
        }
        drop(guard);
        drop(last_tenant);
    }

    #[inline(never)]
    fn launch_shared(&self, thread: Runnable, guard: &NoPreempt) {
        self.outside.spawned.fetch_add(1, Ordering::Release);
        OUTSIDE.count_shared(Count::Spawns);
        let rank = Rank::of(&thread);
        let queue = if rank == Rank::Normal { &self.shared.arrivals } else { self.shared.of(rank) };
        queue.extend([thread], 0, guard);
        self.call_for(rank, guard);
    }
}

#[inline]
fn take_vacancy(class: SizeClass) -> Option<Vacancy> {
    let guard = NoPreempt::new();
    match Worker::current(&guard) {
        Some(worker) => worker.slots.take(class, &guard),
        None => slot::take_shared(class, &guard),
    }
}

/// Completes the first switch to a thread, and turns preemption on.
///
/// # Safety
/// It must be the first thing that a green thread does.
#[inline]
pub(crate) unsafe fn begin_thread() {
    let guard = NoPreempt::adopt();
    Worker::of(&guard).complete_departure();
}

/// Gives up the calling green thread's stack for good.
///
/// # Safety
/// Nothing on the stack, or in the thread's thread-locals, may be used again.
pub(crate) unsafe fn finish_thread(mut guard: NoPreempt) -> ! {
    // In a forked child there is no worker to return to.
    let Some(worker) = Worker::current(&guard) else { raw::exit_os_thread() };
    // A `longjmp` out of a hook may have left it shut.
    worker.station.gate.open();
    let next = worker.pick_after_finish();
    switch(&mut guard, next, Some(Reason::Finished));
    unreachable!("a finished thread was continued")
}
