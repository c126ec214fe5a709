//! What the monitor remembers of one worker from scan to scan.

use libc::c_int;

use crate::scheduler::remote::Remote;
use crate::scheduler::run::Run;
use crate::sync::PreemptionOff;
use crate::sys::{self, Nanos, procfs};
use crate::tuning::SCAN_OVERHEAD;

#[derive(Clone, Copy)]
pub(in crate::scheduler) struct WorkerSample {
    pub(super) run: Run,
    /// The run began no later than this.
    pub(super) since: Nanos,
    /// The worker's processor time when it was first asked for in this run.
    first_processor_time: Option<Nanos>,
    /// When preemption of this run was last requested.
    pub(super) requested_at: Option<Nanos>,
    /// When to ask the kernel about the worker again.
    pub(super) next_probe: Nanos,
    /// The worker's processor time when it should first have been preempted.
    pub(super) overdue_from: Option<Nanos>,
    /// What the last probe found.
    pub(super) is_asleep: bool,
    /// Found asleep again after its `BLOCKED` flag was set, so it cannot be adding to its queue.
    pub(super) is_confirmed_blocked: bool,
    pub(super) processor_time: Nanos,
    probed_at: Nanos,
    /// The worker's processor time when the use of all workers was last added up.
    pub(super) counted_time: Nanos,
    /// How many threads had finished on it when it was last asked for its free stacks.
    pub(super) finished: u64,
}

impl Remote {
    pub(super) fn sample(&self, guard: &PreemptionOff) -> WorkerSample {
        *self.sample.lock(guard)
    }

    pub(super) fn set_sample(&self, sample: WorkerSample, guard: &PreemptionOff) {
        *self.sample.lock(guard) = sample;
    }
}

impl WorkerSample {
    pub(in crate::scheduler) const BLANK: WorkerSample = WorkerSample {
        run: Run::FIRST,
        since: 0,
        first_processor_time: None,
        requested_at: None,
        next_probe: 0,
        overdue_from: None,
        is_asleep: false,
        is_confirmed_blocked: false,
        processor_time: 0,
        probed_at: 0,
        counted_time: 0,
        finished: 0,
    };

    /// Begins to watch a new run. One that follows a preemption of ours began then; of any other we know
    /// only that it has begun by `now`.
    pub(super) fn restart(
        &mut self,
        follows_preemption: bool,
        now: Nanos,
        first_probe_after: Nanos,
    ) {
        let WorkerSample {
            processor_time, probed_at, requested_at, counted_time, finished, ..
        } = *self;
        let requested_at = requested_at.filter(|_| follows_preemption);
        let since = requested_at.unwrap_or(now);
        *self = WorkerSample {
            since,
            first_processor_time: requested_at.map(|_| processor_time),
            next_probe: since + first_probe_after,
            processor_time,
            probed_at,
            counted_time,
            finished,
            ..WorkerSample::BLANK
        };
    }

    /// Reads the clock again, since the worker may have run on while the signal was being sent, and
    /// the next run must not be charged for that.
    pub(super) fn note_request(&mut self, os_thread: c_int, now: Nanos) {
        (self.requested_at, self.processor_time) = (Some(now), sys::processor_time(os_thread));
    }

    /// Whether the run has lasted for `slice`, with a processor for half of that. By the clock
    /// alone, a brief thread would be expired whenever the kernel preempted its worker.
    pub(super) fn has_used_up(&mut self, slice: Nanos, os_thread: c_int, now: Nanos) -> bool {
        let is_over = now - self.since >= slice;
        if !is_over {
            self.first_processor_time.get_or_insert_with(|| sys::processor_time(os_thread));
        }
        is_over && self.has_computed_for(slice / 2, os_thread)
    }

    /// Whether the worker has had a processor for that long since the run was first seen.
    pub(super) fn has_computed_for(&mut self, length: Nanos, os_thread: c_int) -> bool {
        let time = sys::processor_time(os_thread);
        let used = time.saturating_sub(*self.first_processor_time.get_or_insert(time));
        // Zero means that the kernel will not say.
        used >= length || time == 0
    }

    /// Finds out whether `os_thread` sleeps in the kernel.
    ///
    /// Its clock answers in a microsecond if it is on a processor, has not run since it was blocked,
    /// or has run until a moment ago and the caller need not be sure. Otherwise `/proc` tells
    /// sleeping from waiting for a processor; without that, a thread that has hardly run since the
    /// last probe is taken to sleep.
    pub(super) fn probe(&mut self, os_thread: c_int, now: Nanos, must_be_sure: bool) {
        let time = sys::processor_time(os_thread);
        self.first_processor_time.get_or_insert(time);
        let used = time.saturating_sub(self.processor_time);
        let elapsed = now - self.probed_at;
        let hardly_ran = used <= elapsed / 4;
        let ran_throughout = !hardly_ran && used + SCAN_OVERHEAD >= elapsed;
        self.is_asleep = (self.is_confirmed_blocked && used == 0)
            || ((must_be_sure || !ran_throughout)
                && sys::processor_time(os_thread) == time
                && procfs::is_asleep(os_thread).unwrap_or(hardly_ran));
        (self.processor_time, self.probed_at) = (time, now);
    }
}
