//! Who is awake, asleep or blocked, and whom to wake for new work.
//!
//! At most `target` workers are awake. A spare is simply a worker beyond that number: one that is
//! blocked does not count, so a sleeper can be woken in its place.
//!
//! No work is left lying while all sleep. Whoever adds shared work then calls [`Idle::summon`];
//! whoever falls asleep, or stops searching, then looks for work once more. Each side has a fence
//! between its write and its read, so at least one sees the other.

use std::collections::VecDeque;

use crate::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, NoPreempt, SpinLock, fence};

/// `counts` holds the number of awake workers above the number that search.
const AWAKE: u32 = 1 << 16;
const SEARCHING: u32 = 1;

const NO_ALARM: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Vacant,
    Starting,
    Asleep,
    Awake,
    /// In the kernel, or otherwise stuck, inside a green thread.
    Blocked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Summons {
    /// A worker is searching already.
    Covered,
    /// This worker now counts as awake and searching; the caller must ring its bell.
    Ring(usize),
    /// Every worker that may run is busy.
    Unanswered,
}

struct Sleepers {
    /// The one that slept last, and is warmest, is at the back. Never grows past its capacity.
    stack: VecDeque<usize>,
    /// The sleeper that has promised to wake at `Idle::alarm`.
    watcher: Option<usize>,
}

pub(crate) struct Idle {
    counts: AtomicU32,
    target: u32,
    sleepers: SpinLock<Sleepers>,
    // The rest changes only under that lock.
    statuses: Box<[AtomicU8]>,
    /// How many workers have each status.
    tally: [AtomicU32; 5],
    /// Every worker's index is below this.
    extent: AtomicUsize,
    alarm: AtomicU64,
}

impl Idle {
    pub(crate) fn new(target: usize, capacity: usize) -> Idle {
        assert!(target <= capacity && capacity < AWAKE as usize);
        let stack: VecDeque<usize> = VecDeque::with_capacity(capacity);
        Idle {
            counts: AtomicU32::new(0),
            target: target as u32,
            sleepers: SpinLock::new(Sleepers { stack, watcher: None }),
            statuses: (0..capacity).map(|_| AtomicU8::new(Status::Vacant as u8)).collect(),
            tally: [capacity as u32, 0, 0, 0, 0].map(AtomicU32::new),
            extent: AtomicUsize::new(0),
            alarm: AtomicU64::new(NO_ALARM),
        }
    }

    #[inline]
    pub(crate) fn status(&self, worker: usize) -> Status {
        use Status::{Asleep, Awake, Blocked, Starting, Vacant};
        [Vacant, Starting, Asleep, Awake, Blocked][usize::from(self.statuses[worker].load(Acquire))]
    }

    fn set_status(&self, worker: usize, status: Status, _: &mut Sleepers) {
        self.tally[self.status(worker) as usize].fetch_sub(1, Relaxed);
        self.tally[status as usize].fetch_add(1, Relaxed);
        self.statuses[worker].store(status as u8, Release);
    }

    pub(crate) fn number(&self, status: Status) -> u32 {
        self.tally[status as usize].load(Relaxed)
    }

    #[inline]
    pub(crate) fn extent(&self) -> usize {
        self.extent.load(Acquire)
    }

    /// When a sleeper will wake by itself to serve the timers.
    pub(crate) fn alarm(&self) -> u64 {
        self.alarm.load(Relaxed)
    }

    #[inline]
    pub(crate) fn awake(&self) -> u32 {
        self.counts.load(SeqCst) / AWAKE
    }

    pub(crate) fn has_room(&self) -> bool {
        self.awake() < self.target
    }

    /// A guess, without a fence, at whether [`Idle::summon`] would wake anybody.
    #[inline]
    pub(crate) fn might_answer(&self) -> bool {
        let counts = self.counts.load(Relaxed);
        counts.is_multiple_of(AWAKE) && counts / AWAKE < self.target
    }

    /// Finds a worker for work that has just been added.
    pub(crate) fn summon(&self, guard: &NoPreempt) -> Summons {
        fence(SeqCst);
        self.refusal().unwrap_or_else(|| {
            let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
            self.refusal().unwrap_or_else(|| match sleepers.stack.pop_back() {
                Some(worker) => {
                    self.rouse(worker, sleepers);
                    Summons::Ring(worker)
                }
                None => Summons::Unanswered,
            })
        })
    }

    fn refusal(&self) -> Option<Summons> {
        let counts = self.counts.load(SeqCst);
        if !counts.is_multiple_of(AWAKE) {
            Some(Summons::Covered)
        } else {
            (counts / AWAKE == self.target).then_some(Summons::Unanswered)
        }
    }

    fn rouse(&self, worker: usize, sleepers: &mut Sleepers) {
        self.counts.fetch_add(AWAKE + SEARCHING, SeqCst);
        self.end_watch(worker, sleepers);
        self.set_status(worker, Status::Awake, sleepers);
    }

    fn end_watch(&self, worker: usize, sleepers: &mut Sleepers) {
        if sleepers.watcher.take_if(|watcher| *watcher == worker).is_some() {
            self.alarm.store(NO_ALARM, Relaxed);
        }
    }

    /// Refuses once half the workers search: more would only fight over the same work.
    pub(crate) fn start_searching(&self) -> bool {
        let allowed = 2 * (self.counts.load(Relaxed) % AWAKE) < self.target;
        if allowed {
            self.counts.fetch_add(SEARCHING, SeqCst);
        }
        allowed
    }

    /// Returns true to the last searcher, which must then summon another if more work waits.
    pub(crate) fn stop_searching(&self) -> bool {
        let was_last = self.counts.fetch_sub(SEARCHING, SeqCst) % AWAKE == 1;
        fence(SeqCst);
        was_last
    }

    /// Lists `worker` as asleep, and returns when it must wake by itself to serve the timers. It
    /// must then look for shared work once more, and summon somebody if there is any.
    pub(crate) fn fall_asleep(
        &self,
        worker: usize,
        searching: bool,
        earliest_timer: impl FnOnce() -> u64,
        guard: &NoPreempt,
    ) -> u64 {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        let was_awake = self.status(worker) == Status::Awake;
        self.counts.fetch_sub(u32::from(was_awake) * AWAKE + u32::from(searching), SeqCst);
        self.set_status(worker, Status::Asleep, sleepers);
        if was_awake {
            sleepers.stack.push_back(worker);
        } else {
            sleepers.stack.push_front(worker);
        }
        fence(SeqCst);
        let earliest = earliest_timer();
        if earliest >= self.alarm() || !self.has_room() {
            return NO_ALARM;
        }
        sleepers.watcher = Some(worker);
        self.alarm.store(earliest, Relaxed);
        earliest
    }

    /// For a sleeper that has found something to do by itself: true if it is now awake and searching.
    pub(crate) fn wake_up(&self, worker: usize, guard: &NoPreempt) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        self.end_watch(worker, sleepers);
        if self.status(worker) == Status::Asleep && self.has_room() {
            sleepers.stack.retain(|&other| other != worker);
            self.rouse(worker, sleepers);
        }
        self.status(worker) == Status::Awake
    }

    /// Stops counting `worker`, so that another can be summoned in its place.
    pub(crate) fn mark_blocked(&self, worker: usize, guard: &NoPreempt) {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        if self.status(worker) == Status::Awake {
            self.counts.fetch_sub(AWAKE, SeqCst);
            self.set_status(worker, Status::Blocked, sleepers);
        }
    }

    /// Counts a blocked worker again. False means that its place is taken, and it must fall asleep.
    pub(crate) fn readmit(&self, worker: usize, guard: &NoPreempt) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        if self.status(worker) == Status::Blocked && self.has_room() {
            self.counts.fetch_add(AWAKE, SeqCst);
            self.set_status(worker, Status::Awake, sleepers);
        }
        self.status(worker) == Status::Awake
    }

    /// How many more usable workers there are than the target plus one spare in reserve.
    pub(crate) fn surplus(&self) -> i64 {
        let usable = [Status::Starting, Status::Asleep, Status::Awake];
        i64::from(usable.map(|status| self.number(status)).iter().sum::<u32>())
            - i64::from(self.target + 1)
    }

    /// Gives out an index for a new worker, if one is needed and allowed.
    pub(crate) fn hire(&self, guard: &NoPreempt) -> Option<usize> {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        let worker = (0..self.statuses.len())
            .find(|&worker| self.status(worker) == Status::Vacant)
            .filter(|_| self.surplus() < 0)?;
        self.set_status(worker, Status::Starting, sleepers);
        self.extent.fetch_max(worker + 1, Release);
        Some(worker)
    }

    /// Gives up the index of a worker that could not start, or of a sleeper that is not needed.
    pub(crate) fn retire(&self, worker: usize, guard: &NoPreempt) -> bool {
        let sleepers: &mut Sleepers = &mut self.sleepers.lock(guard);
        match self.status(worker) {
            Status::Starting => {}
            Status::Asleep if self.surplus() > 0 => {}
            _ => return false,
        }
        sleepers.stack.retain(|&other| other != worker);
        self.end_watch(worker, sleepers);
        self.set_status(worker, Status::Vacant, sleepers);
        let last = (0..self.extent()).rfind(|&w| self.status(w) != Status::Vacant);
        self.extent.store(last.map_or(0, |last| last + 1), Release);
        true
    }
}
