//! `src/shim.rs` for loom: its atomics, a model of wait and wake, and a clock that tests control.
//!
//! The model's threads share one OS thread and switch only at loom's own operations, so what lies
//! between two of those is atomic.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

pub(crate) use fescue_runtime::internal::{WaitList, WaitNode};
use fescue_runtime::thread::Priority;
pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use loom::thread::Thread;

macro_rules! const_fn {
    ($($function:tt)*) => { $($function)* };
}
pub(crate) use const_fn;

/// Selects the branches that depend on where a thread runs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// Green threads on one worker, which park at once.
    Parking,
    /// OS threads on several processors, which spin first.
    Spinning,
}

/// A timeout that only [`expire_timeouts`] can end.
pub(crate) const LONG: Duration = Duration::from_secs(3600);

struct Sleeper {
    word: *const AtomicU32,
    thread: Thread,
    timed: bool,
    /// Whether it was woken rather than timed out, once either has happened.
    outcome: *const Cell<Option<bool>>,
}

thread_local! {
    static SLEEPERS: RefCell<Vec<Sleeper>> = const { RefCell::new(Vec::new()) };
    /// Touched by every wait and wake, to tell loom that their order matters.
    static ORDER: RefCell<Option<std::rc::Rc<AtomicU32>>> = const { RefCell::new(None) };
    static CLOCK: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static EXPIRED: Cell<bool> = const { Cell::new(false) };
    static MODE: Cell<Mode> = const { Cell::new(Mode::Parking) };
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

loom::thread_local! {
    static PRIORITY: Cell<Priority> = Cell::new(Priority::Normal);
}

pub(crate) fn reset(mode: Mode) {
    MODE.set(mode);
    SLEEPERS.take();
    ORDER.set(Some(AtomicU32::new(0).into()));
    CLOCK.set(Duration::ZERO);
    EXPIRED.set(false);
}

/// How many waits and wakes there have been since this was last called.
pub(crate) fn take_calls() -> usize {
    CALLS.take()
}

fn switch_point() {
    CALLS.set(CALLS.get() + 1);
    ORDER.with_borrow(Clone::clone).unwrap().fetch_add(0, Relaxed);
}

fn sleep(word: &AtomicU32, expected: u32, timed: bool) -> bool {
    switch_point();
    // An exchange that fails sees the latest value, as a futex does, and writes nothing.
    if word.compare_exchange(u32::MAX, 0, Relaxed, Relaxed) != Err(expected) {
        return true;
    }
    if timed && EXPIRED.get() {
        return false;
    }
    let outcome = Cell::new(None);
    let sleeper = Sleeper { word, thread: loom::thread::current(), timed, outcome: &outcome };
    SLEEPERS.with_borrow_mut(|sleepers| sleepers.push(sleeper));
    loom::thread::park();
    outcome.get().unwrap()
}

fn unpark_sleepers(limit: usize, woken: bool, chosen: impl Fn(&Sleeper) -> bool) -> usize {
    let removed: Vec<Sleeper> = SLEEPERS
        .with_borrow_mut(|sleepers| sleepers.extract_if(.., |s| chosen(s)).take(limit).collect());
    for sleeper in &removed {
        // SAFETY: the cell is on the stack of a thread that is still parked.
        unsafe { &*sleeper.outcome }.set(Some(woken));
        sleeper.thread.unpark();
    }
    removed.len()
}

pub(crate) fn wait(word: &AtomicU32, expected: u32) {
    sleep(word, expected, false);
}

pub(crate) fn wait_timeout(word: &AtomicU32, expected: u32, _: Duration) -> bool {
    sleep(word, expected, true)
}

/// To a protocol, a cancel is a time-out: it may come at any moment.
pub(crate) use wait_timeout as wait_cancellably;

pub(crate) fn wake(word: *const AtomicU32, limit: usize) -> usize {
    switch_point();
    unpark_sleepers(limit, true, |sleeper| sleeper.word == word)
}

/// Its second field stands for its memory, so loom reports a notifier that comes after the drop.
pub(crate) struct Event(AtomicU32, loom::cell::Cell<()>);

impl Event {
    pub(crate) fn new() -> Self {
        Self(AtomicU32::new(0), loom::cell::Cell::new(()))
    }

    pub(crate) fn is_notified(&self) -> bool {
        self.0.load(Acquire) == 1
    }

    pub(crate) fn reset(&self) {
        self.0.swap(0, Acquire);
    }

    pub(crate) fn wait(&self) {
        while !self.is_notified() {
            wait(&self.0, 0);
        }
    }

    pub(crate) fn wait_timeout(&self, timeout: Duration) -> bool {
        while !self.is_notified() && wait_timeout(&self.0, 0, timeout) {}
        self.is_notified()
    }

    pub(crate) fn wait_cancellably(&self, timeout: Duration) -> bool {
        self.wait_timeout(timeout)
    }

    pub(crate) fn notify(&self) {
        let word = &raw const self.0;
        self.1.get();
        self.0.swap(1, Release);
        wake(word, 1);
    }
}

// SAFETY: loom runs one thread at a time, and checks the accesses.
unsafe impl Sync for Event {}

impl Drop for Event {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.1.set(());
        }
    }
}

/// Ends every timed wait, now and later.
pub(crate) fn expire_timeouts() {
    switch_point();
    EXPIRED.set(true);
    unpark_sleepers(usize::MAX, false, |sleeper| sleeper.timed);
}

/// Lets other threads run until `count` of them are parked.
pub(crate) fn until_parked(count: usize) {
    while SLEEPERS.with_borrow(Vec::len) < count {
        loom::thread::yield_now();
    }
}

/// Each reading is a millisecond after the last, so a mutex's waiter starves at its second.
#[derive(Clone, Copy)]
pub(crate) struct Instant(Duration);

impl Instant {
    pub(crate) fn now() -> Self {
        Self(CLOCK.replace(CLOCK.get() + Duration::from_millis(1)))
    }

    pub(crate) fn checked_add(self, duration: Duration) -> Option<Self> {
        self.0.checked_add(duration).map(Self)
    }

    pub(crate) fn saturating_duration_since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub(crate) fn current_priority() -> Priority {
    PRIORITY.with(Cell::get)
}

pub(crate) fn set_priority(priority: Priority) {
    PRIORITY.with(|current| current.set(priority));
}

pub(crate) fn is_green() -> bool {
    MODE.get() == Mode::Parking
}

pub(crate) fn spinning_can_help() -> bool {
    MODE.get() == Mode::Spinning
}

/// Lets other threads run, so that a spin can succeed without using up a forced switch.
pub(crate) fn spin_for(_: Duration) {
    loom::thread::yield_now();
}

pub(crate) fn waiting<T, R>(_: &str, _: *const T, wait: impl FnOnce() -> R) -> R {
    wait()
}

pub(crate) fn outside_exploration<R>(wait: impl FnOnce() -> R) -> R {
    wait()
}

pub(crate) fn random_below(_: u32) -> u32 {
    0
}
