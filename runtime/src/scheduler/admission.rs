//! Which threads the woken level admits: about a quantum of work for each worker.
//!
//! A thread's *burst* is how long it runs once it is woken. The longer its past bursts were, the
//! shorter the queue must be for it, so a crowd of heavy threads leaves room for a light one.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Scheduler;
use super::level::Level;
use crate::sync::PreemptionOff;
use crate::sys::Nanos;
use crate::task::{Batch, Task};
use crate::tuning::{BURST_SMOOTHING, FIRST_BURSTS_PER_QUANTUM, HAND_OFF_COST, QUANTA_PER_SLICE};

/// The bursts of all that were admitted since the queue was last empty, which is at least what waits
/// there. An update that is lost in a race only admits a thread more.
#[repr(align(128))]
#[derive(Default)]
pub(super) struct Admitted(AtomicU64);

impl Scheduler {
    /// The level for a thread that has just been woken. `unqueued` are admitted but not yet queued.
    pub(super) fn admit(&self, task: &Task, unqueued: usize) -> Level {
        if !task.has_normal_priority() {
            return Level::of(task);
        }
        let burst = self.expected_burst(task);
        if self.reserve_room_for(burst, unqueued) {
            Level::Woken
        } else {
            // Only woken runs are timed, so it needs another chance to show that it has changed.
            self.set_burst(task, smooth(burst, 0));
            Level::Normal
        }
    }

    /// If true, the caller must queue a woken thread.
    pub(super) fn reserve_room_for(&self, burst: Nanos, unqueued: usize) -> bool {
        let has_room = self.has_room_for(burst, unqueued);
        if has_room {
            let is_empty = self.global.of(Level::Woken).len() + unqueued == 0;
            let before = if is_empty { 0 } else { self.admitted.0.load(Relaxed) };
            self.admitted.0.store(before.saturating_add(burst), Relaxed);
        }
        has_room
    }

    /// Whether `burst` fits in a quantum behind the waiting threads, or would if they were like it.
    pub(super) fn has_room_for(&self, burst: Nanos, unqueued: usize) -> bool {
        let waiting = (self.global.of(Level::Woken).len() + unqueued) as Nanos;
        let ahead = burst.saturating_mul(waiting).min(self.admitted.0.load(Relaxed));
        burst.saturating_add(ahead / self.config.workers as Nanos) <= self.config.quantum()
            || waiting < self.config.workers as Nanos
    }

    /// Threads with no past are admitted by a guess. If one has now taken `burst`, and the waiting threads
    /// would not fit at that rate, the others of its kind queue like busy threads.
    pub(super) fn demote_untimed_beyond_room(
        &self,
        burst: Nanos,
        is_child: bool,
        guard: &PreemptionOff,
    ) {
        let woken = self.global.of(Level::Woken);
        let each = woken.len().saturating_sub(1) / self.config.workers;
        if burst.saturating_mul(each as Nanos) <= self.config.quantum() {
            return;
        }
        let (mut kept, mut demoted) = (Batch::new(), Batch::new());
        for thread in woken.take(usize::MAX, guard) {
            let green = &thread.green;
            if green.is_timed.load(Relaxed) || (green.generation.load(Relaxed) > 0) != is_child {
                kept.push(thread);
            } else {
                green.generation.store(0, Relaxed);
                demoted.push(thread);
            }
        }
        woken.prepend(kept, guard);
        self.global.of(Level::Normal).extend(demoted, 0, guard);
        // A worker may have fallen asleep while they were in neither queue.
        self.wake_idle_worker(guard);
    }

    pub(super) fn expected_burst(&self, task: &Task) -> Nanos {
        match task.green.burst.load(Relaxed) {
            0 => self.config.quantum() / FIRST_BURSTS_PER_QUANTUM,
            burst => burst.into(),
        }
    }

    /// Returns whether this is the first to be timed.
    pub(super) fn note_burst(&self, task: &Task, burst: Nanos) -> bool {
        let is_first = !task.green.is_timed.load(Relaxed);
        self.set_burst(
            task,
            if is_first { burst } else { smooth(self.expected_burst(task), burst) },
        );
        task.green.is_timed.store(true, Relaxed);
        is_first
    }

    fn set_burst(&self, task: &Task, burst: Nanos) {
        task.green.burst.store(burst.max(1).try_into().unwrap_or(u32::MAX), Relaxed);
    }

    /// For a thread that is back from a blocking call. Its next will take the kernel's time and a
    /// hand-off, which no run shows, so a crowd of such threads must not look light.
    pub(super) fn charge_hand_off(&self, task: &Task) {
        self.set_burst(
            task,
            self.expected_burst(task).max(HAND_OFF_COST.min(self.config.quantum())),
        );
        task.green.quanta.store(0, Relaxed);
    }

    /// For a thread that is preempted, which shows that its runs are long. Counts one quantum of its
    /// slice, or all of them, and returns whether any is left.
    pub(super) fn charge_preempted(&self, task: &Task, has_used_slice: bool) -> bool {
        self.set_burst(task, self.config.quantum());
        let quanta = if has_used_slice {
            u8::MAX
        } else {
            task.green.quanta.load(Relaxed).saturating_add(1)
        };
        task.green.quanta.store(quanta, Relaxed);
        Nanos::from(quanta) < QUANTA_PER_SLICE
    }
}

pub(super) fn smooth(expected: Nanos, burst: Nanos) -> Nanos {
    (expected * (BURST_SMOOTHING - 1) + burst) / BURST_SMOOTHING
}
