//! Keeps free stacks: a cache for each worker, over one pool for the process.
//!
//! Both are last in, first out, so that few stacks stay warm and few grow a `malloc` cache.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

use super::local::NoPreempt;
use super::thread_stack::{self, FreeStack, ThreadStack};
use crate::stack::SizeClass;
use crate::sync::list::List;
use crate::sync::{PreemptionOff, SpinLock};
use crate::tuning::{KEPT_STACKS, STACK_CACHE_LIMIT, STACK_TRANSFER};

/// Free stacks, the most recently used first.
struct FreeList(List<ThreadStack>);

impl FreeList {
    const fn new() -> FreeList {
        FreeList(List::new())
    }

    #[inline]
    fn push(&mut self, stack: FreeStack) {
        // SAFETY: we own the stack, so it is in no list, and the list owns it from here on.
        unsafe { self.0.insert_after(None, NonNull::from(stack.0)) }
    }

    #[inline]
    fn pop(&mut self) -> Option<FreeStack> {
        // SAFETY: the list owned it, and only an owner frees one.
        self.0.pop_front().map(|node| FreeStack(unsafe { node.as_ref() }))
    }

    fn pop_oldest(&mut self) -> Option<FreeStack> {
        // SAFETY: the list owned it, and only an owner frees one.
        self.0.pop_back().map(|node| FreeStack(unsafe { node.as_ref() }))
    }

    fn put_on_top(&mut self, mut other: FreeList) {
        other.0.append(self.0.take());
        *self = other;
    }
}

struct Pool {
    /// Stacks whose deep pages may still take up memory.
    untrimmed: FreeList,
    trimmed: FreeList,
    len: usize,
    /// The fewest that it has held since the last reclaiming. So many have not been needed.
    unused: usize,
}

impl Pool {
    const fn new() -> Pool {
        Pool { untrimmed: FreeList::new(), trimmed: FreeList::new(), len: 0, unused: 0 }
    }

    fn pop(&mut self) -> Option<FreeStack> {
        let stack = self.untrimmed.pop().or_else(|| self.trimmed.pop())?;
        self.len -= 1;
        self.unused = self.unused.min(self.len);
        Some(stack)
    }

    /// An unused stack beyond those that are kept.
    fn pop_surplus(&mut self) -> Option<FreeStack> {
        (self.unused > 0 && self.len > KEPT_STACKS)
            .then(|| (self.len, self.unused) = (self.len - 1, self.unused - 1))?;
        self.trimmed.pop_oldest().or_else(|| self.untrimmed.pop_oldest())
    }

    /// An unused stack that is not trimmed yet, which the caller must put back.
    fn pop_to_trim(&mut self) -> Option<FreeStack> {
        // With more of them unused, they are about to be released.
        let is_due = self.unused <= KEPT_STACKS
            && self.trimmed.0.iter().take(self.unused).count() < self.unused;
        let stack = is_due.then(|| self.untrimmed.pop_oldest())??;
        (self.len, self.unused) = (self.len - 1, self.unused - 1);
        Some(stack)
    }

    fn put_back_trimmed(&mut self, stack: FreeStack) {
        self.trimmed.push(stack);
        (self.len, self.unused) = (self.len + 1, self.unused + 1);
    }
}

static POOLS: [SpinLock<Pool>; SizeClass::COUNT] =
    [const { SpinLock::new(Pool::new()) }; SizeClass::COUNT];

static NEEDS_RECLAIMING: AtomicBool = AtomicBool::new(false);

fn give_back(class: usize, list: FreeList, count: usize, guard: &PreemptionOff) {
    let mut pool = POOLS[class].lock(guard);
    pool.untrimmed.put_on_top(list);
    pool.len += count;
    if !needs_reclaiming() {
        NEEDS_RECLAIMING.store(true, Ordering::SeqCst);
    }
}

/// Takes a stack straight from the pool, for a thread that has no cache.
pub(crate) fn take_shared(class: SizeClass, guard: &PreemptionOff) -> Option<FreeStack> {
    POOLS[class.index()].lock(guard).pop()
}

/// For a thread that is on no worker.
pub(crate) fn put_shared(stack: FreeStack, guard: &PreemptionOff) {
    let (class, mut list) = (stack.0.stack().class(), FreeList::new());
    list.push(stack);
    give_back(class.index(), list, 1, guard);
}

pub(crate) fn needs_reclaiming() -> bool {
    NEEDS_RECLAIMING.load(Ordering::SeqCst)
}

pub(crate) fn has_surplus() -> bool {
    POOLS.iter().any(|pool| pool.lock(&NoPreempt::new()).len > KEPT_STACKS)
}

/// Gives back the memory of the stacks that have not been used since the last call: the deep pages of
/// those that are kept, and if it `may_release`, all of the others. One thread at a time.
pub(crate) fn reclaim(may_release: bool) {
    NEEDS_RECLAIMING.store(false, Ordering::SeqCst);
    for pool in &POOLS {
        let with_pool =
            |step: fn(&mut Pool) -> Option<FreeStack>| step(&mut pool.lock(&NoPreempt::new()));
        if may_release {
            thread_stack::release_all(
                std::iter::from_fn(|| with_pool(Pool::pop_surplus)).collect(),
            );
        }
        while let Some(stack) = with_pool(Pool::pop_to_trim) {
            // SAFETY: the stack is free and ours, so nothing lives on it.
            unsafe { stack.0.stack().trim(stack.0.frames().end) };
            pool.lock(&NoPreempt::new()).put_back_trimmed(stack);
        }
        let guard = NoPreempt::new();
        let mut pool = pool.lock(&guard);
        pool.unused = pool.len;
        if !pool.untrimmed.0.is_empty() || pool.len > KEPT_STACKS {
            NEEDS_RECLAIMING.store(true, Ordering::SeqCst);
        }
    }
}

/// In a forked child, where glibc has forgotten the blocks of these stacks.
///
/// # Safety
/// No other thread may exist.
pub(crate) unsafe fn reset_in_child() {
    // SAFETY: there is no other thread.
    POOLS.iter().for_each(|pool| unsafe { pool.reset(Pool::new()) });
}

struct ClassCache {
    list: FreeList,
    count: usize,
}

/// One worker's free stacks.
pub(crate) struct StackCache([RefCell<ClassCache>; SizeClass::COUNT]);

impl StackCache {
    pub(crate) fn new() -> StackCache {
        StackCache(
            [const { RefCell::new(ClassCache { list: FreeList::new(), count: 0 }) };
                SizeClass::COUNT],
        )
    }

    #[inline]
    pub(crate) fn take(&self, class: SizeClass, guard: &PreemptionOff) -> Option<FreeStack> {
        let mut cache = self.0[class.index()].borrow_mut();
        if cache.count == 0 {
            cache.refill(class, guard);
        }
        cache.list.pop().inspect(|_| cache.count -= 1)
    }

    /// The stack that `take` would return.
    #[inline]
    pub(super) fn peek(&self, class: SizeClass) -> Option<&'static ThreadStack> {
        // SAFETY: the list owned it, and only an owner frees one.
        self.0[class.index()].borrow().list.0.front().map(|node| unsafe { node.as_ref() })
    }

    #[inline]
    pub(crate) fn put(&self, stack: FreeStack, guard: &PreemptionOff) {
        let class = stack.0.stack().class();
        let mut cache = self.0[class.index()].borrow_mut();
        cache.list.push(stack);
        cache.count += 1;
        if cache.count > STACK_CACHE_LIMIT {
            cache.spill(class, guard);
        }
    }

    /// Returns every stack to the pool, where others can use it and it can be trimmed.
    pub(crate) fn flush(&self, guard: &PreemptionOff) {
        for (class, cache) in self.0.iter().enumerate() {
            if cache.borrow().count > 0 {
                let ClassCache { list, count } =
                    cache.replace(ClassCache { list: FreeList::new(), count: 0 });
                give_back(class, list, count, guard);
            }
        }
    }
}

impl ClassCache {
    #[cold]
    fn refill(&mut self, class: SizeClass, guard: &PreemptionOff) {
        let mut pool = POOLS[class.index()].lock(guard);
        for stack in std::iter::from_fn(|| pool.pop()).take(STACK_TRANSFER) {
            // SAFETY: we own the stack, so it is in no list, and the list owns it from here on.
            unsafe { self.list.0.push_back(NonNull::from(stack.0)) };
            self.count += 1;
        }
    }

    #[cold]
    fn spill(&mut self, class: SizeClass, guard: &PreemptionOff) {
        let mut oldest = FreeList::new();
        for stack in std::iter::from_fn(|| self.list.pop_oldest()).take(STACK_TRANSFER) {
            oldest.push(stack);
            self.count -= 1;
        }
        give_back(class.index(), oldest, STACK_TRANSFER, guard);
    }
}
