//! Keeps a thread that takes a futex-based lock again at once from starving a waiter.
//!
//! The waker usually goes on running, so it has the lock back before the waiter gets a worker. A
//! thread that waits on one word again and again, and wakes nobody in between, is such a waiter: it
//! would have woken the next at its own unlock. Its waker then lets it run first.

#![forbid(unsafe_code)]

use std::cell::Cell;

use super::sleep::park_until;
use crate::park::table::Starving;
use crate::scheduler;
use crate::sys::{self, Nanos};
use crate::task::Local;
use crate::task::step::is_exploring;
use crate::tuning::{
    FUTILE_WAKES_PER_PAUSE, FUTILE_WAKES_PER_YIELD, WAKER_PAUSE, WAKER_YIELD_INTERVAL,
};

thread_local! {
    /// The word that the thread was last woken from, and how often in a row.
    static WAKES: Cell<(usize, u32)> = const { Cell::new((0, 0)) };
    /// Until then, the thread yields to no waiter again.
    static NEXT_YIELD: Cell<Nanos> = const { Cell::new(0) };
}

/// Stands for an OS thread that is starving in the kernel. No task is at this address.
pub(super) const OS_THREAD: Starving = Starving { task: usize::MAX, is_severe: true };

/// For a thread that is about to wait on `word`.
#[inline]
pub(super) fn before_wait(word: usize) -> Option<Starving> {
    let (last, wakes) = WAKES.get();
    (last == word && wakes.is_multiple_of(FUTILE_WAKES_PER_YIELD) && !is_exploring()).then(|| {
        Starving {
            task: Local::get().task().map_or(OS_THREAD.task, |task| task.addr().get()),
            is_severe: wakes.is_multiple_of(FUTILE_WAKES_PER_PAUSE),
        }
    })
}

#[inline]
pub(super) fn note_woken(word: usize) {
    let (last, wakes) = WAKES.get();
    WAKES.set((word, if last == word { wakes.wrapping_add(1) } else { 1 }));
}

/// For a thread that has made a futex wake, which found `starving`.
#[inline]
pub(super) fn after_wake(starving: Option<Starving>) {
    WAKES.set((0, 0));
    if let Some(starving) = starving {
        give_way(starving);
    }
}

#[inline(never)]
fn give_way(Starving { task, is_severe }: Starving) {
    if is_exploring() {
        // Nothing may depend on counts that outlive a schedule.
    } else if scheduler::can_be_preempted() {
        let now = sys::now();
        if now < NEXT_YIELD.get() && !is_severe {
            return;
        }
        NEXT_YIELD.set(now + WAKER_YIELD_INTERVAL);
        if !scheduler::yield_to(task) && is_severe {
            park_until(now + WAKER_PAUSE);
        }
    } else if is_severe
        && task != OS_THREAD.task
        && !scheduler::is_green()
        && Local::get().may_switch()
    {
        sys::sleep_until(sys::now() + WAKER_PAUSE);
    }
}
