//! What a green thread runs on: a guarded stack with a thread block on top.
//!
//! ```text
//!   high ┌────────────────────────┐
//!        │ cache colouring        │ a few lines, to spread the tops of stacks over the cache's sets
//!        │ thread block           │
//!        ├────────────────────────┤ ◄─ first stack pointer
//!        │ the stack that was     │
//!        │ asked for              │
//!        │ room to be preempted   │
//!        ├────────────────────────┤
//!        │ guard                  │
//!   low  └────────────────────────┘
//! ```
//!
//! These belong to the process, not to a runtime. Each has one owner at a time: a pool, a `spawn` under
//! way, an unfinished thread, or whoever releases it. A `'static` reference lasts only until then.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use super::local::{Local, NoPreempt};
use super::stack_pool::StackCache;
use crate::stack::{self, SizeClass, Stack};
use crate::sync::list::{Linked, Links};
use crate::sync::{PreemptionOff, SpinLock};
use crate::sys;
use crate::task::TaskRef;
use crate::tls::{self, ArenaTrimmer, ThreadBlock, ThreadIds, glibc};
use crate::tuning::{LONGEST_SCAN_PERIOD, RELEASE_BATCH, TRIM_HEAP_FROM};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Warmth {
    Unused,
    Cold,
    /// A thread has just finished here, so the memory is likely to be in the processor's cache.
    Warm,
}

#[derive(Clone, Copy)]
struct Memory {
    stack: Stack,
    block: ThreadBlock,
    ids: ThreadIds,
    warmth: Warmth,
}

pub(crate) struct ThreadStack {
    memory: Cell<Memory>,
    links: Links<ThreadStack>,
    /// The thread that runs on it, or ran on it last.
    task: SpinLock<Option<TaskRef>>,
    older: AtomicPtr<ThreadStack>,
    /// Its memory is gone, and it waits to be taken out of the chain.
    is_released: AtomicBool,
}

// SAFETY: only the one owner uses the cells, which others reach only through unsafe functions.
unsafe impl Sync for ThreadStack {}

impl Linked for ThreadStack {
    fn links(&self) -> &Links<ThreadStack> {
        &self.links
    }
}

/// The head of the chain of all thread stacks.
pub(super) static NEWEST: AtomicPtr<ThreadStack> = AtomicPtr::new(ptr::null_mut());
/// How many threads are walking the chain.
static WALKERS: AtomicUsize = AtomicUsize::new(0);

/// The ownership of a thread stack that no thread runs on.
#[must_use]
pub(crate) struct FreeStack(pub(super) &'static ThreadStack);

impl FreeStack {
    /// Makes a new one. Allocates.
    pub(crate) fn make(class: SizeClass) -> io::Result<FreeStack> {
        let stack = Stack::map(class)?;
        let Range { start, end } = stack.usable();
        // SAFETY: the memory is fresh and stays until the block is released, and its size allows for a block.
        let block = unsafe { ThreadBlock::new(start..end - stack.colouring()) }?;
        let thread_stack: *mut ThreadStack = Box::into_raw(Box::new(ThreadStack {
            memory: Cell::new(Memory {
                stack,
                block,
                ids: ThreadIds::NONE,
                warmth: Warmth::Unused,
            }),
            links: Links::new(),
            task: SpinLock::new(None),
            older: AtomicPtr::default(),
            is_released: AtomicBool::new(false),
        }));
        let chain = |older: *mut ThreadStack| -> Option<*mut ThreadStack> {
            // SAFETY: it is ours.
            unsafe { (*thread_stack).older.store(older, Ordering::Relaxed) };
            Some(thread_stack)
        };
        let _ = NEWEST.fetch_update(Ordering::SeqCst, Ordering::Acquire, chain);
        // SAFETY: only its owner frees it.
        Ok(FreeStack(unsafe { &*thread_stack }))
    }

    /// Clears what the last thread left in the thread-locals of libraries from `dlopen`. May allocate.
    #[inline]
    pub(crate) fn clean(self) -> io::Result<FreeStack> {
        let memory = self.0.memory.get();
        if glibc().has_later_thread_locals() && memory.warmth != Warmth::Unused {
            // SAFETY: no thread uses the block, and a failure drops it for good.
            unsafe { memory.block.reset_all_modules() }?;
        }
        Ok(self)
    }

    /// Settles which block its next thread will have, where that cannot wait for the first run.
    pub(crate) fn prepare_block(&mut self) -> ThreadBlock {
        // SAFETY: we own the stack, and it has no thread.
        unsafe { self.0.prepare_block() }
    }

    /// Hands the stack to `task`. Returns its last task, to be dropped with preemption on.
    ///
    /// # Safety
    /// No other thread may be able to reach `task` yet.
    #[inline]
    pub(crate) unsafe fn assign(self, task: TaskRef, guard: &PreemptionOff) -> Option<TaskRef> {
        // SAFETY: only the caller knows the task.
        unsafe { task.green.set_stack(self.0) };
        self.0.task.lock(guard).replace(task)
    }
}

impl ThreadStack {
    pub(super) const OLDER: usize = std::mem::offset_of!(ThreadStack, older);
    pub(super) const TASK: usize =
        std::mem::offset_of!(ThreadStack, task) + SpinLock::<Option<TaskRef>>::VALUE;

    #[inline]
    pub(crate) fn stack(&self) -> Stack {
        self.memory.get().stack
    }

    /// The addresses that its thread's frames may have.
    pub(crate) fn frames(&self) -> Range<usize> {
        self.stack().usable().start..self.memory.get().block.stack_top()
    }

    /// Readies the stack for its thread's first run, on warmer memory from `cache` if there is any.
    ///
    /// # Safety
    /// The caller must own the stack, whose thread has not begun.
    #[inline]
    pub(crate) unsafe fn prepare_first_run(&self, cache: &StackCache) -> ThreadBlock {
        // Warm memory has not been through `clean`, so it serves only while that has nothing to do.
        if let Some(other) = cache.peek(self.stack().class())
            && other.memory.get().warmth == Warmth::Warm
            && !glibc().has_later_thread_locals()
        {
            let own = self.memory.get();
            let warmth = if own.warmth == Warmth::Unused { Warmth::Unused } else { Warmth::Cold };
            self.memory.set(other.memory.replace(Memory { warmth, ..own }));
        }
        // SAFETY: the caller owns the stack.
        unsafe { self.prepare_block() }
    }

    /// Readies the stack's own block for its thread.
    ///
    /// # Safety
    /// The caller must own the stack, whose thread has not begun.
    #[inline]
    unsafe fn prepare_block(&self) -> ThreadBlock {
        let mut memory = self.memory.get();
        // SAFETY: the block's last thread has finished, and the next has not begun.
        unsafe { memory.block.begin(memory.ids.take()) };
        self.memory.set(memory);
        memory.block
    }

    /// # Safety
    /// Its thread must have finished and left it, and this is called once for it.
    #[inline]
    pub(crate) unsafe fn release(&'static self) -> FreeStack {
        self.memory.set(Memory { warmth: Warmth::Warm, ..self.memory.get() });
        FreeStack(self)
    }
}

/// Gives back all the memory of `stacks`, which have one size. One thread at a time.
pub(super) fn release_all(mut stacks: Vec<FreeStack>) {
    let Some(class) = stacks.first().map(|stack| stack.0.stack().class()) else { return };
    let count = stacks.len();
    // Neighbours go together, so that their page tables can go too.
    stacks.sort_by_cached_key(|stack| stack.0.stack().guard().start);
    let mut trimmers: Vec<Arc<ArenaTrimmer>> = Vec::new();
    for batch in stacks.chunks(RELEASE_BATCH) {
        // Threads take the arenas in turn, so one batch has them all.
        let known = trimmers.len();
        trimmers.resize_with(count.min(RELEASE_BATCH), Arc::default);
        let memories = || batch.iter().map(|stack| stack.0.memory.get());
        // SAFETY: we own them, and nothing uses their memory again.
        unsafe {
            tls::release(
                &memories().map(|memory| memory.block).collect::<Vec<_>>(),
                &trimmers[known..],
            );
            stack::release(&memories().map(|memory| memory.stack).collect::<Vec<_>>());
        }
        memories().for_each(|memory| memory.ids.give_back());
        batch.iter().for_each(|stack| stack.0.is_released.store(true, Ordering::Relaxed));
    }
    drop(stacks);
    stack::join_released(class);
    free_released();
    drop(trimmers);
    static SINCE_TRIMMED: AtomicUsize = AtomicUsize::new(0);
    if SINCE_TRIMMED.fetch_add(count, Ordering::Relaxed) + count >= TRIM_HEAP_FROM {
        SINCE_TRIMMED.store(0, Ordering::Relaxed);
        sys::memory::trim_heap();
    }
}

/// The head stays, since new ones are linked to it without a lock.
fn free_released() {
    let mut unlinked: Vec<*mut ThreadStack> = Vec::new();
    // SAFETY: only this function frees any, and one thread at a time is in it. It does so once they are
    // out of the chain, and everybody who was walking that then has finished.
    unsafe {
        let mut kept = NEWEST.load(Ordering::Acquire).as_ref();
        while let Some(newer) = kept {
            let next = newer.older.load(Ordering::Acquire);
            match next.as_ref() {
                Some(older) if older.is_released.load(Ordering::Relaxed) => {
                    newer.older.store(older.older.load(Ordering::Acquire), Ordering::SeqCst);
                    unlinked.push(next);
                }
                older => kept = older,
            }
        }
        while WALKERS.load(Ordering::SeqCst) > 0 {
            sys::sleep_until(sys::now() + LONGEST_SCAN_PERIOD);
        }
        unlinked.into_iter().for_each(|record| drop(Box::from_raw(record)));
    }
}

/// The present or last task of every thread stack. Drop them with preemption on.
pub(crate) fn tasks() -> impl Iterator<Item = TaskRef> {
    struct Walk(*const ThreadStack);
    impl Drop for Walk {
        fn drop(&mut self) {
            WALKERS.fetch_sub(1, Ordering::SeqCst);
        }
    }
    WALKERS.fetch_add(1, Ordering::SeqCst);
    let mut walk = Walk(NEWEST.load(Ordering::SeqCst));
    let next = move || {
        let walk = &mut walk;
        // SAFETY: none is freed while we count as a walker.
        let record = unsafe { walk.0.as_ref() }?;
        walk.0 = record.older.load(Ordering::SeqCst);
        Some(record.task.lock(&NoPreempt::new()).clone())
    };
    std::iter::from_fn(next).flatten()
}

/// In a forked child, where none of them has a thread.
pub(crate) fn forget_all() {
    NEWEST.store(ptr::null_mut(), Ordering::Relaxed);
    WALKERS.store(0, Ordering::Relaxed);
}

/// Calls `use_it` with the stack of the calling thread, if that is green.
pub(crate) fn with_own<R>(use_it: impl FnOnce(&ThreadStack) -> R) -> Option<R> {
    // SAFETY: a running thread owns its stack.
    Local::get().with_task(|task| unsafe { task.green.stack() }).flatten().map(use_it)
}
