//! Measures how long a ready thread waits, from an OS thread outside the runtime.
//!
//! The runtime's threads only store their times in atomics, which the outside thread polls. So they
//! wake nobody, and a probe ends on time even if they never run. One sample is under way at a time.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

const SAMPLES: usize = 100;
/// No sample begins after this long, which keeps the whole benchmark to a few minutes.
const PROBE_TIME: Duration = Duration::from_millis(300);
/// The further time that the last sample has, so that no lower bound is less than this.
const GRACE: Duration = Duration::from_millis(100);
const GAP: Duration = Duration::from_millis(1);
/// Added to a gap at random, so that the samples do not keep step with a scheduler's tick.
const JITTER_NANOS: u64 = 250_000;

/// Nanoseconds since the first call, and never zero.
fn now() -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_nanos() as u64 + 1
}

fn gap() -> Duration {
    GAP + Duration::from_nanos(RandomState::new().hash_one(()) % JITTER_NANOS)
}

/// Polls at least once, and returns whether `is_done` held by the `deadline`.
pub fn poll_until(deadline: Instant, is_done: impl Fn() -> bool) -> bool {
    loop {
        sleep(gap());
        let is_late = Instant::now() >= deadline;
        match is_done() {
            false if !is_late => {}
            outcome => return outcome,
        }
    }
}

/// The waits of one probe, in nanoseconds. It is displayed as their 90th percentile.
pub struct Samples {
    complete: Vec<u64>,
    /// How long the last sample had waited when it was given up.
    lower_bound: Option<u64>,
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut all: Vec<u64> = self.complete.iter().copied().chain(self.lower_bound).collect();
        all.sort_unstable();
        let nanos = all[(all.len() * 9).div_ceil(10) - 1];
        let sign = if self.lower_bound.is_some_and(|bound| bound <= nanos) { ">" } else { "" };
        write!(f, "{sign}{} µs (n={})", nanos.div_ceil(1000), all.len())
    }
}

/// A probe in which the outside thread makes a thread ready, and that thread answers.
#[derive(Default)]
pub struct EventProbe {
    /// Zero while there is no answer.
    answered_at: AtomicU64,
}

impl EventProbe {
    pub fn answer(&self) {
        self.answered_at.store(now(), SeqCst);
    }

    pub fn measure(&self, mut make_ready: impl FnMut()) -> Samples {
        let (end, mut complete) = (Instant::now() + PROBE_TIME, Vec::new());
        while complete.is_empty() || complete.len() < SAMPLES && Instant::now() < end {
            let start = now();
            make_ready();
            if !poll_until(end + GRACE, || self.answered_at.load(SeqCst) != 0) {
                return Samples { complete, lower_bound: Some(now() - start) };
            }
            complete.push(self.answered_at.swap(0, SeqCst) - start);
        }
        Samples { complete, lower_bound: None }
    }
}

/// A probe in which a thread sleeps again and again.
///
/// The sleeper starts before the busy threads, and its sleeps count once `measure` is called. If it
/// had to be woken for the probe, a late wake-up would pass for a late timer.
pub struct TimerProbe {
    due: AtomicU64,
    lateness: [AtomicU64; SAMPLES],
    count: AtomicUsize,
    is_recording: AtomicBool,
    should_stop: AtomicBool,
    has_stopped: AtomicBool,
}

impl Default for TimerProbe {
    fn default() -> TimerProbe {
        TimerProbe {
            due: AtomicU64::new(0),
            lateness: [const { AtomicU64::new(0) }; SAMPLES],
            count: AtomicUsize::new(0),
            is_recording: AtomicBool::new(false),
            should_stop: AtomicBool::new(false),
            has_stopped: AtomicBool::new(false),
        }
    }
}

impl TimerProbe {
    /// For the sleeper: records the last sleep, and returns the length of the next, if any.
    pub fn next_sleep(&self) -> Option<Duration> {
        let (lateness, count) =
            (now().saturating_sub(self.due.load(SeqCst)), self.count.load(SeqCst));
        if self.is_recording.load(SeqCst) {
            self.lateness[count].store(lateness, SeqCst);
            self.count.store(count + 1, SeqCst);
            if count + 1 == SAMPLES || self.should_stop.load(SeqCst) {
                self.has_stopped.store(true, SeqCst);
                return None;
            }
        }
        let length = gap();
        self.due.store(now() + length.as_nanos() as u64, SeqCst);
        Some(length)
    }

    pub fn measure(&self) -> Samples {
        let (end, has_stopped) = (Instant::now() + PROBE_TIME, || self.has_stopped.load(SeqCst));
        self.is_recording.store(true, SeqCst);
        poll_until(end, has_stopped);
        self.should_stop.store(true, SeqCst);
        let is_overdue = !poll_until(Instant::now() + GRACE, has_stopped);
        let recorded = &self.lateness[..self.count.load(SeqCst)];
        Samples {
            complete: recorded.iter().map(|nanos| nanos.load(SeqCst)).collect(),
            lower_bound: is_overdue.then(|| now().saturating_sub(self.due.load(SeqCst))),
        }
    }
}
