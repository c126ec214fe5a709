//! Keeps free stacks: a cache for each worker, over one pool for the process.
//!
//! Both are last in, first out, so that few stacks stay warm and few grow a `malloc` cache.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

use super::thread_stack::{FreeStack, ThreadStack};
use crate::stack::SizeClass;
use crate::sync::list::List;
use crate::sync::{PreemptionOff, SpinLock};
use crate::tuning::{STACK_CACHE_LIMIT, STACK_TRANSFER, TRIM_BATCH};

/// Free stacks, the most recently used first.
struct FreeList(List<ThreadStack>);

impl FreeList {
    const fn new() -> FreeList {
        FreeList(List::new())
    }

    #[inline]
    fn push(&mut self, stack: FreeStack) {
        // SAFETY: we own the stack, so it is in no list, and stacks are never freed.
        unsafe { self.0.insert_after(None, NonNull::from(stack.0)) }
    }

    #[inline]
    fn pop(&mut self) -> Option<FreeStack> {
        // SAFETY: thread stacks are never freed.
        self.0.pop_front().map(|node| FreeStack(unsafe { node.as_ref() }))
    }

    fn pop_oldest(&mut self) -> Option<FreeStack> {
        // SAFETY: thread stacks are never freed.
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
}

impl Pool {
    fn pop(&mut self) -> Option<FreeStack> {
        self.untrimmed.pop().or_else(|| self.trimmed.pop())
    }
}

static POOLS: [SpinLock<Pool>; SizeClass::COUNT] =
    [const { SpinLock::new(Pool { untrimmed: FreeList::new(), trimmed: FreeList::new() }) };
        SizeClass::COUNT];

static UNTRIMMED: AtomicBool = AtomicBool::new(false);

fn give_back(class: usize, list: FreeList, guard: &PreemptionOff) {
    POOLS[class].lock(guard).untrimmed.put_on_top(list);
    if !has_untrimmed_stacks() {
        UNTRIMMED.store(true, Ordering::Relaxed);
    }
}

/// Takes a stack straight from the pool, for a thread that has no cache.
pub(crate) fn take_shared(class: SizeClass, guard: &PreemptionOff) -> Option<FreeStack> {
    POOLS[class.index()].lock(guard).pop()
}

pub(crate) fn has_untrimmed_stacks() -> bool {
    UNTRIMMED.load(Ordering::Relaxed)
}

/// Gives the kernel back the deep pages of a few free stacks.
pub(crate) fn trim_some_stacks(guard: &PreemptionOff) {
    UNTRIMMED.store(false, Ordering::Relaxed);
    let mut budget = TRIM_BATCH;
    for pool in &POOLS {
        while budget > 0 {
            let Some(stack) = pool.lock(guard).untrimmed.pop_oldest() else { break };
            // SAFETY: the stack is free and ours, so nothing lives on it.
            unsafe { stack.0.stack().trim(stack.0.frames().end) };
            pool.lock(guard).trimmed.push(stack);
            budget -= 1;
        }
    }
    if budget == 0 {
        UNTRIMMED.store(true, Ordering::Relaxed);
    }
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
        // SAFETY: thread stacks are never freed.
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
                give_back(
                    class,
                    cache.replace(ClassCache { list: FreeList::new(), count: 0 }).list,
                    guard,
                );
            }
        }
    }
}

impl ClassCache {
    #[cold]
    fn refill(&mut self, class: SizeClass, guard: &PreemptionOff) {
        let mut pool = POOLS[class.index()].lock(guard);
        for stack in std::iter::from_fn(|| pool.pop()).take(STACK_TRANSFER) {
            // SAFETY: we own the stack, so it is in no list, and stacks are never freed.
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
        give_back(class.index(), oldest, guard);
    }
}
