//! Deadlock reports: when to look, what to say, and to whom.
//!
//! Waiting costs nothing extra. Instead a patrol reads the labels of all parked threads: a runtime's
//! starter makes one at intervals until it is idle, and so does an OS thread that has waited long.

use std::collections::HashSet;
use std::fmt;
use std::io;
use std::panic::catch_unwind;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use super::census::{everybody, is_stuck};
use super::thread_info::{ThreadInfo, describe};
use super::{cycles, dump};
use crate::config::variable;
use crate::scheduler;
use crate::sys::{self, Nanos, process};
use crate::task::{Snapshot, os_waiters};
use crate::tuning::{DEADLOCK_CHECK_PAUSE_FACTOR, DEADLOCK_CHECK_RETRY};

/// Threads that will wait for ever. Its `Display` is the report.
#[derive(Clone, Debug)]
pub struct Deadlock {
    threads: Vec<ThreadInfo>,
    is_cycle: bool,
}

impl Deadlock {
    /// The threads. In a cycle, each waits for the next, and the last for the first.
    #[must_use]
    pub fn threads(&self) -> &[ThreadInfo] {
        &self.threads
    }

    /// True if these threads wait for each other while others may run on. False if every thread of
    /// the program waits, with nobody left to wake any.
    #[must_use]
    pub fn is_cycle(&self) -> bool {
        self.is_cycle
    }
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_cycle {
            write!(f, "deadlock: every thread waits, and none is left to wake another")?;
            return dump::write_groups(f, &self.threads);
        }
        match self.threads.len() {
            1 => write!(f, "deadlock: a thread waits for itself")?,
            count => write!(f, "deadlock: {count} threads wait for each other")?,
        }
        self.threads.iter().try_for_each(|thread| write!(f, "\n  {thread}"))
    }
}

type Callback = Arc<dyn Fn(&Deadlock) + Send + Sync>;

static CALLBACK: Mutex<Option<Callback>> = Mutex::new(None);

/// Has `callback` told of each deadlock, in place of the report on stderr and of any earlier
/// callback. It runs on an OS thread of its own. `FESCUE_ON_DEADLOCK` still applies: under `abort`
/// the process ends when the callback returns, and under `off` nothing is looked for.
///
/// ```
/// fescue::inspect::on_deadlock(|deadlock| {
///     eprintln!("{deadlock}");
///     std::process::exit(70);
/// });
/// ```
pub fn on_deadlock(callback: impl Fn(&Deadlock) + Send + Sync + 'static) {
    let _earlier =
        CALLBACK.lock().unwrap_or_else(PoisonError::into_inner).replace(Arc::new(callback));
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Report,
    Abort,
    Off,
}

fn policy() -> io::Result<Policy> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "report" => Some(Policy::Report),
        "abort" => Some(Policy::Abort),
        "off" => Some(Policy::Off),
        _ => None,
    };
    Ok(variable("FESCUE_ON_DEADLOCK", || "report, abort or off".into(), parse)?
        .unwrap_or(Policy::Report))
}

/// A runtime refuses to start with a bad value; a patrol without a runtime just reports.
static POLICY: LazyLock<Policy> = LazyLock::new(|| policy().unwrap_or(Policy::Report));

/// Returns whether patrols are wanted.
pub(crate) fn check_policy() -> io::Result<bool> {
    policy().map(|_| *POLICY != Policy::Off)
}

/// One wait of one thread: its mark, and the serial and object of its label.
type WaitId = (usize, Option<(u32, usize)>);

fn wait_id(one: &Snapshot) -> WaitId {
    (one.address, one.wait.map(|wait| (wait.serial, wait.object)))
}

#[derive(Default)]
struct Patrols {
    /// When the last one that came to a verdict began.
    last_began: Nanos,
    resting_until: Nanos,
    reported: HashSet<WaitId>,
}

/// Looks for deadlocks, unless that has been done after `since`. Returns when to call again, if it
/// has to be. Never unwinds.
pub(crate) fn check_deadlocks(since: Nanos) -> Option<Nanos> {
    static PATROLS: LazyLock<Mutex<Patrols>> = LazyLock::new(Mutex::default);
    if process::is_forked_child() || *POLICY == Policy::Off {
        return None;
    }
    let attempt = || -> Option<Nanos> {
        let began = sys::now();
        // Threads that keep getting in each other's way are spread out by their differing `since`.
        let retry_at = began + DEADLOCK_CHECK_RETRY + since % DEADLOCK_CHECK_RETRY;
        let Ok(mut patrols) = PATROLS.try_lock() else { return Some(retry_at) };
        if patrols.last_began > since {
            return None;
        } else if began < patrols.resting_until {
            return Some(patrols.resting_until);
        }
        let effort = sys::own_processor_time();
        let is_sure = patrols.look();
        patrols.resting_until =
            sys::now() + (sys::own_processor_time() - effort) * DEADLOCK_CHECK_PAUSE_FACTOR;
        if is_sure {
            patrols.last_began = began;
        }
        (!is_sure).then_some(retry_at)
    };
    catch_unwind(attempt).unwrap_or_else(|_| std::process::abort())
}

impl Patrols {
    /// Returns whether it came to a verdict.
    fn look(&mut self) -> bool {
        let (mut all_stuck, mut os_waiters): (bool, usize) = (true, 0);
        let note = |one: &Snapshot| {
            all_stuck &= is_stuck(one);
            os_waiters += usize::from(!one.is_green);
        };
        let suspects: Vec<Snapshot> =
            everybody().inspect(note).filter(cycles::is_suspect).collect();
        let mut has_cycle = false;
        for ring in cycles::find(&suspects) {
            let ring: Vec<Snapshot> =
                ring.into_iter().map(|index| suspects[index].clone()).collect();
            // They were seen one by one. Two more looks that agree enclose a moment when all was so.
            if is_unchanged(&ring) && is_unchanged(&ring) {
                has_cycle = true;
                self.report(&ring, true);
            }
        }
        !all_stuck || has_cycle || self.look_for_standstill(os_waiters)
    }

    #[cfg(green)]
    fn look_for_standstill(&mut self, os_waiters: usize) -> bool {
        use super::standstill::{Verdict, judge};
        match judge(os_waiters) {
            Verdict::Alive => true,
            Verdict::Unsure => false,
            Verdict::Stuck(all) => {
                self.report(&all, false);
                true
            }
        }
    }

    /// There is no telling here what the other OS threads of the process do.
    #[cfg(not(green))]
    fn look_for_standstill(&mut self, _: usize) -> bool {
        true
    }

    fn report(&mut self, stuck: &[Snapshot], is_cycle: bool) {
        if stuck.iter().all(|one| self.reported.contains(&wait_id(one))) {
            return;
        }
        self.reported.extend(stuck.iter().map(wait_id));
        let mut threads = describe(stuck);
        if is_cycle {
            // A scope's label does not say which of its threads is the one.
            for index in 0..threads.len() {
                let next = threads[(index + 1) % threads.len()].thread.clone();
                threads[index].wait.iter_mut().for_each(|wait| wait.holder = Some(next.clone()));
            }
        }
        deliver(Deadlock { threads, is_cycle });
    }
}

fn is_unchanged(ring: &[Snapshot]) -> bool {
    let os_threads = os_waiters::snapshots();
    ring.iter().all(|then| {
        let is_same =
            |now: &Snapshot| is_stuck(now) && now.address == then.address && now.wait == then.wait;
        match then.task.clone().filter(|_| then.is_green) {
            Some(task) => scheduler::snapshot_of(task).as_ref().is_some_and(is_same),
            None => os_threads.iter().any(is_same),
        }
    })
}

fn deliver(deadlock: Deadlock) {
    let abort_if_asked = || {
        if *POLICY == Policy::Abort {
            std::process::abort();
        }
    };
    let report = format!("\nfescue: {deadlock}\n");
    let callback = CALLBACK.lock().unwrap_or_else(PoisonError::into_inner).clone();
    let is_taken: bool = callback.is_some_and(|callback| {
        let call = move || {
            let _ = catch_unwind(std::panic::AssertUnwindSafe(|| callback(&deadlock)));
            abort_if_asked();
        };
        std::thread::Builder::new().name("fescue-deadlock".into()).spawn(call).is_ok()
    });
    if !is_taken {
        sys::write_to_stderr(report.as_bytes());
        abort_if_asked();
    }
}
