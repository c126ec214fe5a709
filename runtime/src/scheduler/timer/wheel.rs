//! A hierarchical timing wheel: timers are added and cancelled in constant time.
//!
//! Times are read as digits of six bits. A timer lies at the level of the highest digit in which
//! it differs from `elapsed`, in the bucket of its own digit there. So the first occupied bucket of
//! the lowest occupied level holds the earliest timer. When that bucket is due, its timers move
//! down to finer levels.

use std::cell::Cell;
use std::ptr::NonNull;

use crate::sync::list::{Linked, Links, List};
use crate::sys::{NEVER, Nanos};

/// The wheel's unit, about a microsecond. Deadlines are rounded up to it.
const TICK: Nanos = 1 << 10;
const DIGIT_BITS: u32 = 6;
const BUCKETS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = (Nanos::BITS - TICK.ilog2()).div_ceil(DIGIT_BITS) as usize;

pub(super) struct Timer<T> {
    links: Links<Timer<T>>,
    tick: u64,
    /// Its level and bucket, while it is in a wheel.
    position: Cell<Option<(u8, u8)>>,
    pub(super) value: T,
}

impl<T> Timer<T> {
    pub(super) fn new(deadline: Nanos, value: T) -> Timer<T> {
        let tick = deadline.div_ceil(TICK).min(NEVER / TICK);
        Timer { links: Links::new(), tick, position: Cell::new(None), value }
    }
}

impl<T> Linked for Timer<T> {
    fn links(&self) -> &Links<Timer<T>> {
        &self.links
    }
}

struct Bucket<T> {
    timers: List<Timer<T>>,
    /// No timer here is earlier. A cancelled one may have set it.
    earliest: u64,
}

pub(super) struct Wheel<T> {
    elapsed: u64,
    /// For each level, a bit for each bucket that has timers.
    occupied: [u64; LEVELS],
    levels: [[Bucket<T>; BUCKETS]; LEVELS],
}

impl<T> Wheel<T> {
    pub(super) fn new(now: Nanos) -> Wheel<T> {
        Wheel {
            elapsed: now / TICK,
            occupied: [0; LEVELS],
            levels: [const { [const { Bucket { timers: List::new(), earliest: 0 } }; BUCKETS] };
                LEVELS],
        }
    }

    /// # Safety
    /// `timer` must be in no wheel, and stay alive and in place until it is popped or removed.
    pub(super) unsafe fn insert(&mut self, timer: NonNull<Timer<T>>) {
        // SAFETY: it is alive.
        let entry = unsafe { timer.as_ref() };
        let tick = entry.tick.max(self.elapsed);
        let level = ((tick ^ self.elapsed) | 1).ilog2() / DIGIT_BITS;
        let digit = (tick >> (level * DIGIT_BITS)) as usize % BUCKETS;
        let bucket = &mut self.levels[level as usize][digit];
        bucket.earliest = if bucket.timers.is_empty() { tick } else { bucket.earliest.min(tick) };
        // SAFETY: it is in no list, and stays in place while it is in the wheel.
        unsafe { bucket.timers.push_back(timer) };
        self.occupied[level as usize] |= 1 << digit;
        entry.position.set(Some((level as u8, digit as u8)));
    }

    /// Does nothing if `timer` has been popped.
    ///
    /// # Safety
    /// `timer` must be alive, and in no other wheel.
    pub(super) unsafe fn remove(&mut self, timer: NonNull<Timer<T>>) {
        // SAFETY: it is alive.
        let Some((level, digit)) = unsafe { timer.as_ref() }.position.take() else { return };
        let timers = &mut self.levels[usize::from(level)][usize::from(digit)].timers;
        // SAFETY: its position says that it is in this list.
        unsafe { timers.remove(timer) };
        if timers.is_empty() {
            self.occupied[usize::from(level)] &= !(1 << digit);
        }
    }

    fn first_bucket(&self) -> Option<(usize, usize)> {
        let level = self.occupied.iter().position(|&bits| bits != 0)?;
        Some((level, self.occupied[level].trailing_zeros() as usize))
    }

    /// No timer is due before this.
    pub(super) fn earliest(&self) -> Nanos {
        let earliest = |(level, digit): (usize, usize)| self.levels[level][digit].earliest * TICK;
        self.first_bucket().map_or(NEVER, earliest)
    }

    pub(super) fn pop_due(&mut self, now: Nanos) -> Option<NonNull<Timer<T>>> {
        loop {
            let (level, digit) = self.first_bucket()?;
            let bucket = &mut self.levels[level][digit];
            if bucket.earliest > now / TICK {
                return None;
            }
            self.elapsed = bucket.earliest;
            if level == 0 {
                // SAFETY: it is in this wheel.
                return bucket.timers.front().inspect(|&due| unsafe { self.remove(due) });
            }
            let mut coarse = bucket.timers.take();
            self.occupied[level] &= !(1 << digit);
            while let Some(timer) = coarse.pop_front() {
                // SAFETY: it has just left this wheel, so its owner still keeps it in place.
                unsafe { self.insert(timer) };
            }
        }
    }
}
