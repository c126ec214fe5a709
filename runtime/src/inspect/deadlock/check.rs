//! The deadlock check: when it runs, and what it reports.
//!
//! Waiting costs nothing extra. Instead the check reads the wait reasons of all parked threads. A
//! runtime's spawner runs it at intervals until the runtime is idle, and so does an OS thread that
//! has waited long.

use std::collections::HashSet;
use std::sync::Mutex;

use super::{Deadlock, cycles, policy};
use crate::inspect::snapshots::{all_threads, is_stuck};
use crate::inspect::thread_info::describe;
use crate::scheduler;
use crate::sys::{self, Nanos, process};
use crate::task::{Snapshot, os_waiters};
use crate::tuning::{DEADLOCK_CHECK_PAUSE_FACTOR, DEADLOCK_CHECK_RETRY};

/// Identifies one wait of one thread: the address of its `Local`, and the serial and object of its
/// wait reason.
type WaitId = (usize, Option<(u32, usize)>);

fn wait_id(snapshot: &Snapshot) -> WaitId {
    (snapshot.address, snapshot.wait.map(|wait| (wait.serial, wait.object)))
}

#[derive(Default)]
struct Checker {
    /// When the last conclusive check began.
    last_began: Nanos,
    /// Keeps checks to a small share of the processor's time.
    paused_until: Nanos,
    reported: HashSet<WaitId>,
}

/// Looks for deadlocks, unless that has been done after `since`. Returns when to call again, if it
/// has to be. Never unwinds.
pub(crate) fn check_deadlocks(since: Nanos) -> Option<Nanos> {
    static CHECKER: process::PerProcess<Mutex<Checker>> = process::PerProcess::new(Mutex::default);
    if process::is_forked_child() || !policy::is_enabled() {
        return None;
    }
    let attempt = || {
        let began = sys::now();
        // Threads that keep getting in each other's way are spread out by their differing `since`.
        let retry_at = began + DEADLOCK_CHECK_RETRY + since % DEADLOCK_CHECK_RETRY;
        let Ok(mut checker) = CHECKER.try_lock() else { return Some(retry_at) };
        if checker.last_began > since {
            return None;
        } else if began < checker.paused_until {
            return Some(checker.paused_until);
        }
        let time_before = sys::own_processor_time();
        let is_conclusive = checker.check();
        checker.paused_until =
            sys::now() + (sys::own_processor_time() - time_before) * DEADLOCK_CHECK_PAUSE_FACTOR;
        if is_conclusive {
            checker.last_began = began;
        }
        (!is_conclusive).then_some(retry_at)
    };
    sys::without_unwinding(attempt)
}

impl Checker {
    /// Reports any new deadlock. Returns false if the result is inconclusive.
    fn check(&mut self) -> bool {
        let (mut all_stuck, mut os_waiters) = (true, 0);
        let count = |snapshot: &Snapshot| {
            all_stuck &= is_stuck(snapshot);
            os_waiters += usize::from(!snapshot.is_green);
        };
        let candidates: Vec<Snapshot> =
            all_threads().inspect(count).filter(cycles::is_candidate).collect();
        let mut has_cycle = false;
        for cycle in cycles::find(&candidates) {
            let cycle: Vec<Snapshot> =
                cycle.into_iter().map(|index| candidates[index].clone()).collect();
            // The snapshots were taken one by one. If two more rounds agree with them, there was a
            // moment between those rounds when all these threads waited at once.
            if is_unchanged(&cycle) && is_unchanged(&cycle) {
                has_cycle = true;
                self.report(&cycle, true);
            }
        }
        !all_stuck || has_cycle || self.check_global(os_waiters)
    }

    #[cfg(green)]
    fn check_global(&mut self, os_waiters: usize) -> bool {
        use super::global::{self, Finding};
        match global::check(os_waiters) {
            Finding::NoDeadlock => true,
            Finding::Inconclusive => false,
            Finding::Deadlock(all) => {
                self.report(&all, false);
                true
            }
        }
    }

    /// There is no telling here what the other OS threads of the process do.
    #[cfg(not(green))]
    fn check_global(&mut self, _: usize) -> bool {
        true
    }

    fn report(&mut self, stuck: &[Snapshot], is_cycle: bool) {
        if stuck.iter().all(|snapshot| self.reported.contains(&wait_id(snapshot))) {
            return;
        }
        self.reported.extend(stuck.iter().map(wait_id));
        let mut threads = describe(stuck);
        if is_cycle {
            // A scope's wait reason does not say which of its threads is the one.
            for index in 0..threads.len() {
                let next = threads[(index + 1) % threads.len()].thread.clone();
                threads[index].wait.iter_mut().for_each(|wait| wait.holder = Some(next.clone()));
            }
        }
        policy::deliver(Deadlock { threads, is_cycle });
    }
}

fn is_unchanged(cycle: &[Snapshot]) -> bool {
    let os_threads = os_waiters::snapshots();
    cycle.iter().all(|then| {
        let is_same =
            |now: &Snapshot| is_stuck(now) && now.address == then.address && now.wait == then.wait;
        match then.task.clone().filter(|_| then.is_green) {
            Some(task) => scheduler::snapshot_of(task).as_ref().is_some_and(is_same),
            None => os_threads.iter().any(is_same),
        }
    })
}
