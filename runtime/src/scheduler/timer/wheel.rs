//! A hierarchical timing wheel: timers are added and cancelled in constant time.
//!
//! Each level is a circle of buckets that are eight times as wide as those below. A timer lies at the lowest
//! level whose circle reaches it from `elapsed`. When a bucket's earliest time has come, its later timers
//! move down. A crowd's deadlines are rounded to about their buckets' width, so most never move, which
//! would mean a miss in the cache for each.

use std::cell::Cell;
use std::ptr::NonNull;

use crate::sync::list::{Linked, Links, List};
use crate::sys::{NEVER, Nanos};

/// The wheel's unit, about a microsecond. Deadlines are rounded up to it.
const TICK: Nanos = 1 << 10;
const BUCKETS: u64 = u64::BITS as u64;
const BITS_PER_LEVEL: u32 = 3;
const LEVELS: usize =
    1 + (Nanos::BITS - TICK.ilog2() - BUCKETS.ilog2()).div_ceil(BITS_PER_LEVEL) as usize;

pub(super) struct Timer<T> {
    links: Links<Timer<T>>,
    tick: Cell<u64>,
    /// Its level and bucket, while it is in a wheel.
    position: Cell<Option<(u8, u8)>>,
    pub(super) value: T,
}

impl<T> Timer<T> {
    pub(super) fn new(deadline: Nanos, value: T) -> Timer<T> {
        let tick = deadline.div_ceil(TICK).min(NEVER / TICK);
        Timer { links: Links::new(), tick: Cell::new(tick), position: Cell::new(None), value }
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
    /// No timer is earlier.
    elapsed: u64,
    len: u64,
    /// A bit for each level that has timers, and for each of its buckets that has.
    occupied_levels: u32,
    occupied: [u64; LEVELS],
    levels: [[Bucket<T>; BUCKETS as usize]; LEVELS],
}

/// How many buckets of `level` have gone by at `tick`.
fn turns(tick: u64, level: usize) -> u64 {
    tick >> (level as u32 * BITS_PER_LEVEL)
}

impl<T> Wheel<T> {
    pub(super) fn new(now: Nanos) -> Wheel<T> {
        Wheel {
            elapsed: now / TICK,
            len: 0,
            occupied_levels: 0,
            occupied: [0; LEVELS],
            levels: [const { [const { Bucket { timers: List::new(), earliest: 0 } }; _] }; _],
        }
    }

    /// Delays the timer by less than `slack`, to a round time that others then share. It takes no more
    /// than a tick for each that is here, so a few timers are exact.
    ///
    /// # Safety
    /// `timer` must be in no wheel, and stay alive and in place until it is popped or removed.
    pub(super) unsafe fn insert(
        &mut self,
        timer: NonNull<Timer<T>>,
        slack: impl FnOnce() -> Nanos,
    ) {
        // SAFETY: it is alive.
        let tick = unsafe { &timer.as_ref().tick };
        if self.len > 1 {
            let step = 1 << (slack() / TICK).clamp(1, self.len).ilog2();
            tick.set(tick.get().next_multiple_of(step).min(NEVER / TICK));
        }
        // SAFETY: as the caller vouches.
        unsafe { self.place(timer) }
    }

    /// # Safety
    /// As for [`Wheel::insert`].
    unsafe fn place(&mut self, timer: NonNull<Timer<T>>) {
        // SAFETY: it is alive.
        let entry = unsafe { timer.as_ref() };
        let tick = entry.tick.get().max(self.elapsed);
        let reaches = |&level: &usize| turns(tick, level) - turns(self.elapsed, level) < BUCKETS;
        let level = (0..LEVELS).find(reaches).expect("the top level reaches every time");
        let index = (turns(tick, level) % BUCKETS) as usize;
        let bucket = &mut self.levels[level][index];
        bucket.earliest = if bucket.timers.is_empty() { tick } else { bucket.earliest.min(tick) };
        // SAFETY: it is in no list, and stays in place while it is in the wheel.
        unsafe { bucket.timers.push_back(timer) };
        self.occupied[level] |= 1 << index;
        self.occupied_levels |= 1 << level;
        self.len += 1;
        entry.position.set(Some((level as u8, index as u8)));
    }

    /// Does nothing if `timer` has been popped.
    ///
    /// # Safety
    /// `timer` must be alive, and in no other wheel.
    pub(super) unsafe fn remove(&mut self, timer: NonNull<Timer<T>>) {
        // SAFETY: it is alive.
        let Some((level, index)) = unsafe { timer.as_ref() }.position.take() else { return };
        let timers = &mut self.levels[usize::from(level)][usize::from(index)].timers;
        // SAFETY: its position says that it is in this list.
        unsafe { timers.remove(timer) };
        self.len -= 1;
        if timers.is_empty() {
            let occupied = &mut self.occupied[usize::from(level)];
            *occupied &= !(1 << index);
            self.occupied_levels &= !(u32::from(*occupied == 0) << level);
        }
    }

    /// The one with the earliest time. Among equals the highest, whose timers have waited longest.
    fn first_bucket(&self) -> Option<&Bucket<T>> {
        let mut levels = self.occupied_levels;
        let first_of_next_level = || {
            let level = levels.checked_ilog2()? as usize;
            levels ^= 1 << level;
            let current = turns(self.elapsed, level) % BUCKETS;
            let ahead = self.occupied[level].rotate_right(current as u32).trailing_zeros();
            Some(&self.levels[level][((current + u64::from(ahead)) % BUCKETS) as usize])
        };
        std::iter::from_fn(first_of_next_level).min_by_key(|bucket| bucket.earliest)
    }

    /// No timer is due before this.
    pub(super) fn earliest(&self) -> Nanos {
        self.first_bucket().map_or(NEVER, |bucket| bucket.earliest * TICK)
    }

    pub(super) fn pop_due(&mut self, now: Nanos) -> Option<NonNull<Timer<T>>> {
        loop {
            let bucket = self.first_bucket().filter(|bucket| bucket.earliest <= now / TICK)?;
            let timer = bucket.timers.front()?;
            self.elapsed = bucket.earliest;
            // SAFETY: it is in this wheel, so its owner keeps it in place.
            unsafe {
                self.remove(timer);
                if timer.as_ref().tick.get() <= self.elapsed {
                    return Some(timer);
                }
                self.place(timer);
            }
        }
    }
}
