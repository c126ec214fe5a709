//! Who is awake, asleep or blocked, and whom to wake for new work.
//!
//! At most `target` workers are awake. A spare is simply a worker beyond that number: one that is
//! blocked does not count, so a sleeper can be woken in its place. The target is the number of
//! workers that was asked for, and more while those spend their time in short blocking calls.
//!
//! No work is left lying while all sleep. Whoever adds global work then calls
//! [`Idle::choose_worker`];
//! whoever falls asleep, or stops searching, then looks for work once more. Each side has a fence
//! between its write and its read, so at least one sees the other.

#![forbid(unsafe_code)]

use super::worker_table::{WorkerSet, WorkerTable};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::atomic::{
    AtomicU8, AtomicU32, AtomicU64, AtomicUsize, PreemptionOff, SpinLock, fence,
};

/// `counts` holds the number of awake workers above the number that search.
const AWAKE: u32 = 1 << 16;
const SEARCHING: u32 = 1;

const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Unused,
    Starting,
    Asleep,
    Awake,
    /// In the kernel, or otherwise stuck, inside a green thread.
    Blocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    /// A worker is searching already.
    AlreadySearching,
    /// This worker now counts as awake and searching; the caller must end its sleep.
    Worker(usize),
    /// Every worker that may run is busy.
    NoneIdle,
}

struct Sleepers {
    /// The one that slept last is warmest, and is woken first. Then come the lowest indices, so that
    /// spares which are not needed stay asleep and exit.
    latest: Option<usize>,
    /// The sleeper that will wake by itself at `Idle::timer_deadline`.
    timer_owner: Option<usize>,
}

pub(crate) struct Idle {
    counts: AtomicU32,
    workers: u32,
    sleepers: SpinLock<Sleepers>,
    // The rest changes only under that lock.
    target: AtomicU32,
    statuses: WorkerTable<AtomicU8>,
    awake: WorkerSet,
    asleep: WorkerSet,
    /// How many workers have each status. Those that are unused are counted down from zero.
    status_counts: [AtomicU32; 5],
    /// Every worker's index is below this.
    extent: AtomicUsize,
    timer_deadline: AtomicU64,
}

impl Idle {
    pub(crate) fn new(workers: usize) -> Idle {
        Idle {
            counts: AtomicU32::new(0),
            workers: workers as u32,
            sleepers: SpinLock::new(Sleepers { latest: None, timer_owner: None }),
            target: AtomicU32::new(workers as u32),
            statuses: WorkerTable::default(),
            awake: WorkerSet::default(),
            asleep: WorkerSet::default(),
            status_counts: [0; 5].map(AtomicU32::new),
            extent: AtomicUsize::new(0),
            timer_deadline: AtomicU64::new(NEVER),
        }
    }

    /// Makes room for a worker with `index`. Allocates.
    pub(crate) fn reserve(&self, index: usize) {
        self.statuses.reserve(index);
        self.awake.reserve(index);
        self.asleep.reserve(index);
    }

    #[inline]
    pub(crate) fn status(&self, worker: usize) -> Status {
        use Status::{Asleep, Awake, Blocked, Starting, Unused};
        [Unused, Starting, Asleep, Awake, Blocked]
            [usize::from(self.statuses.at(worker).load(Acquire))]
    }

    fn set_status(&self, worker: usize, status: Status, sleepers: &mut Sleepers) {
        let set_of = |status: Status| match status {
            Status::Awake => Some(&self.awake),
            Status::Asleep => Some(&self.asleep),
            _ => None,
        };
        let before = self.status(worker);
        self.status_counts[before as usize].fetch_sub(1, Relaxed);
        self.status_counts[status as usize].fetch_add(1, Relaxed);
        self.statuses.at(worker).store(status as u8, Release);
        set_of(before).inspect(|set| set.remove(worker));
        set_of(status).inspect(|set| set.insert(worker));
        sleepers.latest.take_if(|latest| *latest == worker);
    }

    #[inline]
    pub(crate) fn awake_workers(&self) -> impl Iterator<Item = usize> + Clone {
        self.awake.iter(self.extent())
    }

    /// How many workers there are, with any status but unused.
    pub(crate) fn live(&self) -> usize {
        self.count(Status::Unused).wrapping_neg() as usize
    }

    #[inline]
    pub(crate) fn target(&self) -> u32 {
        self.target.load(Relaxed)
    }

    /// After raising it the caller must wake a worker, and after lowering it, mark some as blocked.
    pub(crate) fn set_target(&self, target: u32, guard: &PreemptionOff) {
        assert!((self.workers..AWAKE).contains(&target));
        let _sleepers = self.sleepers.lock(guard);
        self.target.store(target, Relaxed);
    }

    #[inline]
    pub(crate) fn count(&self, status: Status) -> u32 {
        self.status_counts[status as usize].load(Relaxed)
    }

    #[inline]
    pub(crate) fn extent(&self) -> usize {
        self.extent.load(Acquire)
    }

    /// When a sleeper will wake by itself to serve the timers.
    pub(crate) fn timer_deadline(&self) -> u64 {
        self.timer_deadline.load(Relaxed)
    }

    #[inline]
    pub(crate) fn awake(&self) -> u32 {
        self.counts.load(SeqCst) / AWAKE
    }

    pub(crate) fn has_room(&self) -> bool {
        self.awake() < self.target()
    }

    /// If so, the monitor hands off those that are too many.
    pub(crate) fn is_over_target(&self) -> bool {
        self.awake() > self.target()
    }

    /// A guess, without a fence, at whether [`Idle::choose_worker`] would wake anybody.
    #[inline]
    pub(crate) fn might_have_idle_worker(&self) -> bool {
        let counts = self.counts.load(Relaxed);
        counts.is_multiple_of(AWAKE) && counts / AWAKE < self.target()
    }

    /// Finds a worker for work that has just been added.
    pub(crate) fn choose_worker(&self, guard: &PreemptionOff) -> Wake {
        fence(SeqCst);
        self.reason_not_to_wake().unwrap_or_else(|| {
            let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
            let sleeper = sleepers.latest.or_else(|| self.asleep.iter(self.extent()).next());
            self.reason_not_to_wake().unwrap_or_else(|| match sleeper {
                Some(worker) => {
                    self.mark_awake(worker, sleepers);
                    Wake::Worker(worker)
                }
                None => Wake::NoneIdle,
            })
        })
    }

    fn reason_not_to_wake(&self) -> Option<Wake> {
        let counts = self.counts.load(SeqCst);
        if !counts.is_multiple_of(AWAKE) {
            Some(Wake::AlreadySearching)
        } else {
            (counts / AWAKE >= self.target()).then_some(Wake::NoneIdle)
        }
    }

    fn mark_awake(&self, worker: usize, sleepers: &mut Sleepers) {
        self.counts.fetch_add(AWAKE + SEARCHING, SeqCst);
        self.release_timers(worker, sleepers);
        self.set_status(worker, Status::Awake, sleepers);
    }

    fn release_timers(&self, worker: usize, sleepers: &mut Sleepers) {
        if sleepers.timer_owner.take_if(|timer_owner| *timer_owner == worker).is_some() {
            self.timer_deadline.store(NEVER, Relaxed);
        }
    }

    /// Refuses once half the workers search: more would only fight over the same work.
    pub(crate) fn start_searching(&self) -> bool {
        let allowed = 2 * (self.counts.load(Relaxed) % AWAKE) < self.workers;
        if allowed {
            self.counts.fetch_add(SEARCHING, SeqCst);
        }
        allowed
    }

    /// Returns true to the last searcher, which must then wake another if more work waits.
    pub(crate) fn stop_searching(&self) -> bool {
        let was_last = self.counts.fetch_sub(SEARCHING, SeqCst) % AWAKE == 1;
        fence(SeqCst);
        was_last
    }

    /// Lists `worker` as asleep, and returns when it must wake by itself to serve the timers. It
    /// must then look for global work once more, and wake a worker if there is any.
    pub(crate) fn fall_asleep(
        &self,
        worker: usize,
        searching: bool,
        earliest_timer: impl FnOnce() -> u64,
        guard: &PreemptionOff,
    ) -> u64 {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        let before = self.status(worker);
        let was_awake = before == Status::Awake;
        self.counts.fetch_sub(u32::from(was_awake) * AWAKE + u32::from(searching), SeqCst);
        self.set_status(worker, Status::Asleep, sleepers);
        if before != Status::Starting {
            sleepers.latest = Some(worker);
        }
        fence(SeqCst);
        let earliest = earliest_timer();
        if earliest >= self.timer_deadline() || !self.has_room() {
            return NEVER;
        }
        sleepers.timer_owner = Some(worker);
        self.timer_deadline.store(earliest, Relaxed);
        earliest
    }

    /// For a sleeper that has found something to do by itself: true if it is now awake and searching.
    pub(crate) fn wake_up(&self, worker: usize, guard: &PreemptionOff) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        self.release_timers(worker, sleepers);
        if self.status(worker) == Status::Asleep && self.has_room() {
            self.mark_awake(worker, sleepers);
        }
        self.status(worker) == Status::Awake
    }

    /// Stops counting `worker`, so that another can be woken in its place. The caller must then look
    /// for global work, as one that falls asleep does.
    pub(crate) fn mark_blocked(&self, worker: usize, guard: &PreemptionOff) {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        if self.status(worker) == Status::Awake {
            self.counts.fetch_sub(AWAKE, SeqCst);
            self.set_status(worker, Status::Blocked, sleepers);
        }
        fence(SeqCst);
    }

    /// Counts a blocked worker again. False means that its place is taken, and it must fall asleep.
    /// With it, the awake workers may be `slack` more than the target.
    pub(crate) fn unblock(&self, worker: usize, slack: u32, guard: &PreemptionOff) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        if self.status(worker) == Status::Blocked && self.awake() < self.target() + slack {
            self.counts.fetch_add(AWAKE, SeqCst);
            self.set_status(worker, Status::Awake, sleepers);
        }
        self.status(worker) == Status::Awake
    }

    /// How many more usable workers there are than the target plus one spare in reserve.
    pub(crate) fn excess_workers(&self) -> i64 {
        let usable = [Status::Starting, Status::Asleep, Status::Awake];
        i64::from(usable.map(|status| self.count(status)).iter().sum::<u32>())
            - i64::from(self.target() + 1)
    }

    /// Gives out an index for a new worker. Those up to the extent must have been reserved.
    pub(crate) fn claim_index(&self, guard: &PreemptionOff) -> usize {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        let is_unused = |&worker: &usize| self.status(worker) == Status::Unused;
        let gaps = if self.live() < self.extent() { 0..self.extent() } else { 0..0 };
        let worker = gaps.into_iter().find(is_unused).unwrap_or(self.extent());
        self.set_status(worker, Status::Starting, sleepers);
        self.extent.fetch_max(worker + 1, Release);
        worker
    }

    /// Gives up the index of a worker that could not start, or of a sleeper that is not needed.
    pub(crate) fn release_index(&self, worker: usize, guard: &PreemptionOff) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        match self.status(worker) {
            Status::Starting => {}
            Status::Asleep if self.excess_workers() > 0 => {}
            _ => return false,
        }
        self.release_timers(worker, sleepers);
        self.set_status(worker, Status::Unused, sleepers);
        let last = (0..self.extent()).rfind(|&w| self.status(w) != Status::Unused);
        self.extent.store(last.map_or(0, |last| last + 1), Release);
        true
    }
}
