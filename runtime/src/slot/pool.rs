//! Keeps vacant slots: a cache for each worker, over one pool for the process.
//!
//! Both are last in, first out, so that few slots stay warm and few grow a `malloc` cache.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{SizeClass, Slot, Vacancy};
use crate::list::List;
use crate::local::NoPreempt;
use crate::spin_lock::SpinLock;

/// Enough for a typical burst of spawns to need no lock.
const CACHE_LIMIT: usize = 256;
/// How many slots move between a cache and the pool for one taking of the lock.
const TRANSFER: usize = 64;
/// How many stacks a worker trims before it looks for work again: a few microseconds' worth.
const TRIM_BATCH: usize = 16;

/// Vacant slots, the most recently used first.
struct Pile(List<Slot>);

impl Pile {
    const fn new() -> Pile {
        Pile(List::new())
    }

    #[inline]
    fn push(&mut self, vacancy: Vacancy) {
        // SAFETY: we own the slot, so it is in no list, and slots are never freed.
        unsafe { self.0.insert_after(None, NonNull::from(vacancy.0)) }
    }

    #[inline]
    fn pop(&mut self) -> Option<Vacancy> {
        self.0.pop_front().map(|slot| Vacancy(forever(slot)))
    }

    fn pop_oldest(&mut self) -> Option<Vacancy> {
        self.0.pop_back().map(|slot| Vacancy(forever(slot)))
    }

    fn put_on_top(&mut self, mut other: Pile) {
        other.0.append(self.0.take());
        *self = other;
    }
}

#[inline]
fn forever(slot: NonNull<Slot>) -> &'static Slot {
    // SAFETY: slots are never freed.
    unsafe { slot.as_ref() }
}

struct Pool {
    /// Slots whose deep pages may still take up memory.
    untrimmed: Pile,
    trimmed: Pile,
}

impl Pool {
    fn pop(&mut self) -> Option<Vacancy> {
        self.untrimmed.pop().or_else(|| self.trimmed.pop())
    }
}

static POOLS: [SpinLock<Pool>; SizeClass::COUNT] =
    [const { SpinLock::new(Pool { untrimmed: Pile::new(), trimmed: Pile::new() }) };
        SizeClass::COUNT];

static UNTRIMMED: AtomicBool = AtomicBool::new(false);

fn give_back(class: usize, pile: Pile, guard: &NoPreempt) {
    POOLS[class].lock(guard).untrimmed.put_on_top(pile);
    if !has_untrimmed_stacks() {
        UNTRIMMED.store(true, Ordering::Relaxed);
    }
}

/// Takes a slot straight from the pool, for a thread that has no cache.
pub(crate) fn take_shared(class: SizeClass, guard: &NoPreempt) -> Option<Vacancy> {
    POOLS[class.index()].lock(guard).pop()
}

pub(crate) fn has_untrimmed_stacks() -> bool {
    UNTRIMMED.load(Ordering::Relaxed)
}

/// Gives the kernel back the deep pages of a few vacant stacks.
pub(crate) fn trim_some_stacks(guard: &NoPreempt) {
    UNTRIMMED.store(false, Ordering::Relaxed);
    let mut budget = TRIM_BATCH;
    for pool in &POOLS {
        while budget > 0 {
            let Some(vacancy) = pool.lock(guard).untrimmed.pop_oldest() else { break };
            // SAFETY: the slot is vacant and ours, so nothing lives on its stack.
            unsafe { vacancy.0.stack().trim(vacancy.0.frames().end) };
            pool.lock(guard).trimmed.push(vacancy);
            budget -= 1;
        }
    }
    if budget == 0 {
        UNTRIMMED.store(true, Ordering::Relaxed);
    }
}

struct Shelf {
    pile: Pile,
    count: usize,
}

/// One worker's vacant slots.
pub(crate) struct SlotCache([RefCell<Shelf>; SizeClass::COUNT]);

impl SlotCache {
    pub(crate) fn new() -> SlotCache {
        SlotCache([const { RefCell::new(Shelf { pile: Pile::new(), count: 0 }) }; SizeClass::COUNT])
    }

    #[inline]
    pub(crate) fn take(&self, class: SizeClass, guard: &NoPreempt) -> Option<Vacancy> {
        let mut shelf = self.0[class.index()].borrow_mut();
        if shelf.count == 0 {
            shelf.refill(class, guard);
        }
        shelf.pile.pop().inspect(|_| shelf.count -= 1)
    }

    /// The slot that `take` would return.
    #[inline]
    pub(super) fn peek(&self, class: SizeClass) -> Option<&'static Slot> {
        self.0[class.index()].borrow().pile.0.front().map(forever)
    }

    #[inline]
    pub(crate) fn put(&self, vacancy: Vacancy, guard: &NoPreempt) {
        let class = vacancy.0.stack().class();
        let mut shelf = self.0[class.index()].borrow_mut();
        shelf.pile.push(vacancy);
        shelf.count += 1;
        if shelf.count > CACHE_LIMIT {
            shelf.spill(class, guard);
        }
    }

    /// Returns every slot to the pool, where others can use it and it can be trimmed.
    pub(crate) fn flush(&self, guard: &NoPreempt) {
        for (class, shelf) in self.0.iter().enumerate() {
            if shelf.borrow().count > 0 {
                give_back(class, shelf.replace(Shelf { pile: Pile::new(), count: 0 }).pile, guard);
            }
        }
    }
}

impl Shelf {
    #[cold]
    fn refill(&mut self, class: SizeClass, guard: &NoPreempt) {
        let mut pool = POOLS[class.index()].lock(guard);
        for vacancy in std::iter::from_fn(|| pool.pop()).take(TRANSFER) {
            // SAFETY: we own the slot, so it is in no list, and slots are never freed.
            unsafe { self.pile.0.push_back(NonNull::from(vacancy.0)) };
            self.count += 1;
        }
    }

    #[cold]
    fn spill(&mut self, class: SizeClass, guard: &NoPreempt) {
        let mut oldest = Pile::new();
        for vacancy in std::iter::from_fn(|| self.pile.pop_oldest()).take(TRANSFER) {
            oldest.push(vacancy);
            self.count -= 1;
        }
        give_back(class.index(), oldest, guard);
    }
}
