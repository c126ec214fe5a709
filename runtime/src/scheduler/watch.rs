//! What the monitor remembers of one worker from look to look.

use libc::c_int;

use super::rank::Turn;
use crate::sys::{Nanos, probe};

/// More than a look takes from a worker whose processor the monitor shares. One that has been off
/// its processor for less can be found blocked at the next look, and still in time.
const MONITORS_SHARE: Nanos = 250_000;

#[derive(Clone, Copy)]
pub(super) struct Watch {
    pub(super) turn: Turn,
    /// The turn began no later than this.
    pub(super) since: Nanos,
    /// The worker's processor time when it was first asked for in this turn.
    first_processor_time: Option<Nanos>,
    /// When the last tick was aimed at this turn.
    pub(super) ticked_at: Option<Nanos>,
    /// When to ask the kernel about the worker again.
    pub(super) next_probe: Nanos,
    /// The worker's processor time when it should first have given way.
    pub(super) overdue_from: Option<Nanos>,
    /// What the last probe found.
    pub(super) asleep: bool,
    /// Found asleep again after it was told that it counts as blocked, so it will not miss that.
    pub(super) settled: bool,
    pub(super) processor_time: Nanos,
    probed_at: Nanos,
}

impl Watch {
    pub(super) const BLANK: Watch = Watch {
        turn: Turn::FIRST,
        since: 0,
        first_processor_time: None,
        ticked_at: None,
        next_probe: 0,
        overdue_from: None,
        asleep: false,
        settled: false,
        processor_time: 0,
        probed_at: 0,
    };

    /// Begins to watch a new turn. One that follows a tick of ours began then; of any other we know
    /// only that it has begun by `now`.
    pub(super) fn restart(&mut self, follows_tick: bool, now: Nanos, first_probe_after: Nanos) {
        let Watch { processor_time, probed_at, ticked_at, .. } = *self;
        let ticked_at = ticked_at.filter(|_| follows_tick);
        let since = ticked_at.unwrap_or(now);
        *self = Watch {
            since,
            first_processor_time: ticked_at.map(|_| processor_time),
            next_probe: since + first_probe_after,
            processor_time,
            probed_at,
            ..Watch::BLANK
        };
    }

    /// Reads the clock again, since the worker may have run on while the tick was being sent, and
    /// the next turn must not be charged for that.
    pub(super) fn note_tick(&mut self, os_thread: c_int, now: Nanos) {
        (self.ticked_at, self.processor_time) = (Some(now), probe::processor_time(os_thread));
    }

    /// Whether the turn has lasted for `slice`, with a processor for half of that. By the clock
    /// alone, a brief thread would be taken for a hog whenever the kernel set its worker aside.
    pub(super) fn has_used_up(&mut self, slice: Nanos, os_thread: c_int, now: Nanos) -> bool {
        let is_over = now - self.since >= slice;
        if !is_over && self.first_processor_time.is_some() {
            return false;
        }
        let time = probe::processor_time(os_thread);
        let used = time.saturating_sub(*self.first_processor_time.get_or_insert(time));
        // Zero means that the kernel will not say.
        is_over && (used >= slice / 2 || time == 0)
    }

    /// Finds out whether `os_thread` sleeps in the kernel.
    ///
    /// Its clock answers in a microsecond if it is on a processor, has not run since it settled,
    /// or has run until a moment ago and the caller need not be sure. Otherwise `/proc` tells
    /// sleeping from waiting for a processor; without that, a thread that has hardly run since the
    /// last probe is taken to sleep.
    pub(super) fn probe(&mut self, os_thread: c_int, now: Nanos, must_be_sure: bool) {
        let time = probe::processor_time(os_thread);
        self.first_processor_time.get_or_insert(time);
        let used = time.saturating_sub(self.processor_time);
        let elapsed = now - self.probed_at;
        let hardly_ran = used <= elapsed / 4;
        let ran_throughout = !hardly_ran && used + MONITORS_SHARE >= elapsed;
        self.asleep = (self.settled && used == 0)
            || ((must_be_sure || !ran_throughout)
                && probe::processor_time(os_thread) == time
                && probe::is_asleep(os_thread).unwrap_or(hardly_ran));
        (self.processor_time, self.probed_at) = (time, now);
    }
}
